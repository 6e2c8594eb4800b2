"""From a source of maps and a configuration to spectra, angles, components and one row."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpipol.angles.angle_fit import AngleFit, Flag, failed_fit
from mpipol.angles.estimate import estimate_angles
from mpipol.arrays import Array
from mpipol.instrument.cross_spectra import Spectra, cross_spectra
from mpipol.parallel.mpi import Mapper
from mpipol.pipeline.config import Config
from mpipol.results.datasets import angle_row, channel_datasets, plan_datasets, separation_row
from mpipol.results.store import Row
from mpipol.separation.components import separate_maps
from mpipol.separation.free_angles import FreeAngles
from mpipol.separation.solution import failed_separation
from mpipol.sphere import masks
from mpipol.sphere.harmonics import mode_count, nside_of, to_maps, to_modes
from mpipol.streams import stream


@dataclass(frozen=True, eq=False)
class Observed:
    """One channel: its Q and U [2, pixel], or where the pixels are skipped its modes [2, mode]."""

    field: Array
    has_pixels: bool = True
    turn: Array | None = None  # of a simulation: the modes to add, had its angle been 0
    iterate: bool = False  # whether transforms are refined, which brings pixel grids into agreement

    def modes(self, weight: Array | None, lmax: int, iterate: bool = True) -> Array:
        if not self.has_pixels:
            return self.field[:, : mode_count(lmax)]
        nside = nside_of(self.field)
        maps = self.field if weight is None else self.field * masks.interpolate(weight, nside)
        return to_modes(maps, lmax, iterations=3 * (self.iterate and iterate and lmax > nside / 2))


class Source(Protocol):
    """A simulation, or a user's maps. Only one channel is held at a time."""

    @property
    def index(self) -> int: ...
    @property
    def one_grid(self) -> bool: ...
    def channel(self, i: int) -> Observed: ...


@dataclass(frozen=True, eq=False)
class Measured:
    """All that is kept of the maps. Modes [channel, 2, mode] end at the separation's band limit."""

    index: int
    spectra: Spectra
    rotated: Array
    unrotated: Array  # the same sky and noise, had the angles been 0


def run_pipeline(source: Source, config: Config, mapper: Mapper = map) -> Row:
    """Maps to a row of the results file. `mapper` shares out the clusters."""
    data = measure(source, config)
    return make_row(data, fit_angles(data, config), config, mapper)


def measure(source: Source, config: Config) -> Measured:
    """One pass over the channels."""
    count, weight, plan = len(config.instrument), config.footprint.weight, config.plan
    low_lmax, taper = (plan.resolution.lmax, plan.taper) if plan else (0, None)
    weighted = np.zeros((2, count, mode_count(config.lmax)), np.float32)
    rotated, unrotated = np.zeros((2, count, 2, mode_count(low_lmax)))
    for i in range(count):
        seen = source.channel(i)
        if config.lmax and weight is None and not seen.iterate:  # one transform serves both
            seen = Observed(seen.modes(None, max(config.lmax, low_lmax)), False, seen.turn)
        if config.lmax:
            weighted[:, i] = seen.modes(weight, config.lmax, iterate=not source.one_grid)
        if plan:
            rotated[i] = unrotated[i] = seen.modes(taper, low_lmax)
        if plan and seen.turn is not None and taper is not None:
            unrotated[i] += to_modes(to_maps(seen.turn, nside_of(taper)) * taper, low_lmax)
        elif plan and seen.turn is not None:
            unrotated[i] += seen.turn[:, : mode_count(low_lmax)]
        del seen  # or two channels' maps would be held at once
    spectra = cross_spectra(weighted, config.instrument, config.beams, config.footprint.coverage)
    return Measured(source.index, spectra, rotated, unrotated)


def fit_angles(data: Measured, config: Config) -> dict[str, AngleFit]:
    return {
        name: estimate_angles(
            data.spectra,
            **each.model_dump(exclude={"prior"}),
            prior=config.prior if each.prior else None,
            theory=config.theory,
        )
        for name, each in config.analyses.items()
    }


def make_row(
    data: Measured | None, fits: Mapping[str, AngleFit], config: Config, mapper: Mapper = map
) -> Row:
    """Separate each case, and lay all out as datasets. A fit that fails is recorded, not raised."""
    row: Row = {"index": data.index if data else 0}
    for name, fit in fits.items():
        row |= angle_row(name, fit, config.instrument, config.analyses[name].birefringence)
    if not (plan := config.plan) or not (separation := config.separation):
        return row
    lengths = {"steps": separation.chain_steps, "alternations": separation.alternations}
    maps = None
    for case in separation.cases:
        result = failed_separation(plan, **lengths)
        if data and (free := free_angles(case, fits, config)) is not None:
            # `unrotated` comes first, and the other cases share their maps.
            modes = data.unrotated if case == "unrotated" else data.rotated
            maps = plan.downgrade(modes) if maps is None else maps
            rng = stream(config.seed, data.index, f"chains {case}")
            with suppress(np.linalg.LinAlgError):
                result = separate_maps(
                    maps, plan, free, modes=modes, **lengths, rng=rng, mapper=mapper
                )
            maps = None if case == "unrotated" else maps
        row |= separation_row(case, result, separation.foreground_maps)
    return row


def blank_row(config: Config) -> Row:
    """A row of the right shapes, made without any work."""
    nothing = failed_fit("", config.instrument.names, Flag(0))
    return make_row(None, dict.fromkeys(config.analyses, nothing), config)


def free_angles(case: str, fits: Mapping[str, AngleFit], config: Config) -> FreeAngles | None:
    """How a case treats the angles; None if it needs a fit that was flagged."""
    assert config.plan and config.separation
    if case in ("unrotated", "rotated"):
        return FreeAngles.fixed(np.zeros(len(config.instrument)))
    if case == "joint" and config.separation.prior == "none":
        return FreeAngles.differences(config.instrument)
    name = config.separation.prior if case == "joint" else config.separation.angles
    if fits[name].flags:
        return None
    if case == "derotated":
        return FreeAngles.fixed(fits[name].angle, fits[name].covariance)
    shares_modes = config.analyses[name].lmin <= config.plan.resolution.lmax
    return FreeAngles.with_prior(fits[name].angle, fits[name].covariance, shares_modes)


def fixed_datasets(config: Config) -> Row:
    """What all the rows of a file share."""
    instrument = config.instrument
    fixed = channel_datasets(instrument)
    for name, analysis in config.analyses.items():
        used = instrument.select(analysis.channels)
        fixed[f"angles/{name}/used"] = np.isin(range(len(instrument)), used)
    return fixed | (plan_datasets(config.plan) if config.plan else {})
