"""One simulation as the pipeline's source: a plain function of the set-up and its index."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpipol.arrays import Array
from mpipol.campaign.foregrounds import describe_sky
from mpipol.campaign.params import Params
from mpipol.campaign.setup import FRAME, Setup, make_setup, resolve_campaign
from mpipol.files.healpix import write_maps
from mpipol.files.maps import write_channel_maps
from mpipol.files.text import write_table
from mpipol.instrument.channels import Instrument
from mpipol.instrument.observing import add_harmonic_noise, add_pixel_noise, convolve, draw_angles
from mpipol.parallel.mpi import Mapper
from mpipol.pipeline.stages import Observed, run_pipeline
from mpipol.results.store import Row
from mpipol.sky.cmb import draw_cmb
from mpipol.sphere.harmonics import mode_count, rotate, to_maps
from mpipol.streams import stream
from mpipol.units import ARCMIN


@dataclass(frozen=True, eq=False)
class SimulatedSky:
    setup: Setup
    index: int
    angles: Array  # [channel]
    cmb: Array  # [2, mode]
    one_grid: bool = True

    @classmethod
    def draw(cls, setup: Setup, index: int) -> "SimulatedSky":
        params, drawn = setup.params, setup.params.miscalibration
        scatter = drawn.correlation, drawn.scale, drawn.uniform_arcmin * ARCMIN
        rng = stream(params.seed, index, "angles")
        angles = draw_angles(setup.config.instrument, *scatter, rng=rng)
        cl = setup.theory.delensed(params.sky.lensing).cl(params.sky.r)
        beta = params.sky.birefringence_arcmin * ARCMIN
        return cls(setup, index, angles, draw_cmb(cl, beta, rng=stream(params.seed, index, "cmb")))

    def channel(self, i: int, *, pixels: bool = False) -> Observed:
        params, config = self.setup.params, self.setup.config
        signal = convolve(self.cmb + self.setup.foregrounds[i], config.beams[:, i])
        modes, turn = rotate(signal, self.angles[i]), None
        if plan := config.plan:  # a taper brings the finer scales down
            reach = mode_count(plan.resolution.lmax) if plan.taper is None else None
            turn = signal[:, :reach] - modes[:, :reach]
        noise_cl, rng = config.instrument.noise_cl[i], stream(params.seed, self.index, "noise", i)
        if params.observation.level == "harmonic" and not pixels:
            add_harmonic_noise(modes, noise_cl, rng=rng)
            return Observed(modes, False, turn)
        maps = to_maps(modes, params.observation.nside)
        add_pixel_noise(maps, noise_cl, config.footprint.hits, rng=rng)
        return Observed(maps, True, turn)

    def maps(self) -> Iterator[Array]:
        """Each channel's Q and U [2, pixel], NaN where unobserved."""
        observed = self.setup.config.footprint.observed
        for i in range(len(self.angles)):
            maps = self.channel(i, pixels=True).field
            yield maps if observed is None else np.where(observed, maps, np.nan)

    def truth(self) -> Row:
        row = {"truth/angle": self.angles / ARCMIN}
        if plan := self.setup.config.plan:
            smoothed = plan.resolution.downgrade(self.cmb, plan.resolution.beam)
            row["truth/cmb"] = smoothed.astype(np.float32)
        return row


def run_simulation(setup: Setup, index: int, mapper: Mapper = map) -> Row:
    sky = SimulatedSky.draw(setup, index)
    return sky.truth() | run_pipeline(sky, setup.config, mapper)


@dataclass(frozen=True, eq=False)
class Simulation:
    maps: Array  # [channel, 2, pixel]: Q and U in µK_CMB
    instrument: Instrument  # as simulated: with noise_scale in its depths, and no pixel window
    angle: Array  # [channel]: the true angles in radians
    lmax: int  # the sky's band limit


def simulate(params: Params, index: int = 0) -> Simulation:
    """The maps of a campaign's simulation `index`, all in memory."""
    campaign = resolve_campaign(params)
    sky = SimulatedSky.draw(make_setup(campaign), index)
    return Simulation(np.array(list(sky.maps())), campaign.instrument, sky.angles, params.lmax)


def write_simulation(folder: Path, setup: Setup, index: int) -> tuple[Path, dict[str, Path]]:
    """Write maps and true angles. Returns the channel table, and any mask and hit map by name."""
    sky, params, config = SimulatedSky.draw(setup, index), setup.params, setup.config
    cards = {"MAX_LPOL": params.lmax, "COMMENT": describe_sky(params)}
    table = write_channel_maps(folder, config.instrument, sky.maps(), FRAME, **cards)
    angles = zip(config.instrument.names, sky.angles / ARCMIN, strict=True)
    write_table(folder / "truth.csv", ["name", "angle_arcmin"], angles)
    paths = {}
    for name, values in (("mask", config.footprint.mask), ("hits", config.footprint.hits)):
        if values is not None:
            paths[name] = folder / f"simulated_{name}.fits"
            write_maps(paths[name], values[None], [name.upper()], "", FRAME)
    return table, paths
