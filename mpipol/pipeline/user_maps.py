"""A user's own maps as the pipeline's source, and the Python functions that take them.

`maps` is a sequence with one array for each channel: Q/U or I/Q/U [2 or 3, pixel], in µK_CMB,
RING, COSMO. NaN or UNSEEN marks missing pixels. Only one channel's maps are held at a time, so
the sequence may read each from disk when it is indexed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpipol import defaults
from mpipol.angles.angle_fit import AngleFit
from mpipol.arrays import Array
from mpipol.errors import InputError
from mpipol.instrument.channels import Instrument
from mpipol.instrument.cross_spectra import Spectra
from mpipol.pipeline.config import Config, Footprint, resolve_separation
from mpipol.pipeline.settings import SeparationParams
from mpipol.pipeline.stages import Observed, measure
from mpipol.separation.components import separate_maps
from mpipol.separation.free_angles import FreeAngles
from mpipol.separation.geometry import make_plan
from mpipol.separation.solution import Separation
from mpipol.sphere import masks
from mpipol.sphere.harmonics import nside_of, pixel_window
from mpipol.units import ARCMIN

Maps = Sequence[Array] | Array


@dataclass(frozen=True, eq=False)
class UserMaps:
    """The maps, and what a first pass over them finds."""

    maps: Maps
    instrument: Instrument
    nsides: list[int]
    seen: Array  # [pixel] at the smallest nside: where every channel has data
    index: int = 0

    @classmethod
    def of(cls, maps: Maps, instrument: Instrument) -> "UserMaps":
        if len(maps) != len(instrument):
            raise InputError(f"there are {len(maps)} maps for {len(instrument)} channels.")
        nsides: list[int] = []
        seen = np.ones(12, bool)
        for i, name in enumerate(instrument.names):
            has_data = _stokes(maps[i], name)[1]
            nsides.append(nside_of(has_data))
            seen = masks.regrid(seen, min(nsides)) * masks.regrid(has_data, min(nsides)) == 1
        if not seen.any():
            raise InputError("no pixel has data in every channel.")
        return cls(maps, instrument, nsides, seen)

    @property
    def nside(self) -> int:
        return min(self.nsides)

    @property
    def one_grid(self) -> bool:
        return len(set(self.nsides)) == 1

    def channel(self, i: int) -> Observed:
        return Observed(_stokes(self.maps[i], self.instrument.names[i])[0], iterate=True)

    def beams(self, lmax: int, what: str) -> Array:
        """b_ℓ [ℓ, channel], with the pixel windows."""
        if not 2 <= lmax < 3 * self.nside:
            name = self.instrument.names[self.nsides.index(self.nside)]
            raise InputError(
                f"{what} is {lmax}, but the map of channel {name} has nside {self.nside}, "
                f"which holds ℓ = 2 to {3 * self.nside - 1}."
            )
        windows = np.transpose([pixel_window(nside, lmax) for nside in self.nsides])
        averaged = self.instrument.column("pixel_window")
        return self.instrument.beams(lmax) * np.where(averaged, windows, 1)

    def configure(
        self, lmax: int | None, mask: Array | None, hits: Array | None, apodization: float
    ) -> Config:
        """For their spectra. Files may state a band limit; or else it is what the pixels hold."""
        if hits is not None:
            self.instrument.require("depth_uk_arcmin", "the errors under a hit map depend on it")
        if lmax is None:
            limit = getattr(self.maps, "band_limit", 2 * self.nside)
            lmax = min(limit, defaults.LARGEST_LMAX_OF_MAPS)
        footprint = Footprint.of(self.nside, mask, hits, apodization, self.seen)
        beams = self.beams(lmax, "lmax")
        return Config(instrument=self.instrument, beams=beams, footprint=footprint, lmax=lmax)

    def separating(
        self, config: Config, settings: SeparationParams, mask: Array | float, clusters: int | Array
    ) -> Config:
        """`config`, with a separation. `mask` is a map, or the cleanest fraction of the sky."""
        if "nside" not in settings.model_fields_set:
            settings = settings.model_copy(update={"nside": min(settings.nside, self.nside)})
        settings = resolve_separation(settings, self.instrument)
        resolution, nside = settings.resolution, settings.nside
        beams = self.beams(resolution.lmax, f"separation at nside {nside}, whose band limit")
        if resolution.lmax > (limit := getattr(self.maps, "band_limit", resolution.lmax)):
            raise InputError(
                f"the maps end at ℓ = {limit} (MAX-LPOL), and separation at nside {nside} "
                f"needs ℓ = {resolution.lmax}. Lower that nside."
            )
        taper = resolution.edge_taper(config.footprint.observed)
        if isinstance(mask, float | int):
            ends = self.instrument.ends
            modes = np.array([self.channel(i).modes(taper, resolution.lmax) for i in ends])
            low = resolution.downgrade(modes, resolution.transfer(beams, self.instrument).T[ends])
            mask = masks.cleanest(low, mask, within=taper)
        mask, hits = masks.scalar_map(mask, "mask"), config.footprint.hits
        plan = make_plan(self.instrument, resolution, beams, mask, clusters, hits=hits, taper=taper)
        return replace(config, separation=settings, plan=plan)


def measure_spectra(
    maps: Maps,
    instrument: Instrument,
    *,
    lmax: int | None = None,
    mask: Array | None = None,
    hits: Array | None = None,
    apodization: float = masks.APODIZATION,
) -> Spectra:
    """All auto- and cross-spectra, under one weight that every channel shares.

    `mask` and `hits` are RING maps at any nside. The mask, with the missing pixels, is tapered over
    `apodization` radians. `lmax` defaults to twice the smallest nside, and at most 1500.
    """
    if not 0 <= apodization <= np.pi / 4:
        raise InputError(f"apodization is {apodization}; it is in radians, from 0 to π/4.")
    source = UserMaps.of(maps, instrument)
    return measure(source, source.configure(lmax, mask, hits, apodization)).spectra


def separate(
    maps: Maps,
    instrument: Instrument,
    *,
    angles: AngleFit | Array | None = None,
    joint: bool = False,
    nside: int | None = None,
    fwhm: float | None = None,
    mask: Array | float = defaults.MASK,
    clusters: int | Array = defaults.CLUSTERS,
    hits: Array | None = None,
    steps: int = 0,
    seed: int = 0,
) -> Separation:
    """CMB, synchrotron and dust at `nside`, smoothed to `fwhm` radians.

    The maps are de-rotated by `angles`. With `joint` the angles are fitted too, with that AngleFit
    as their prior; without one, only their differences are measured. `mask` is a map, or the
    cleanest fraction of the sky. `steps` above 0 samples the posterior with emcee.
    """
    if isinstance(angles, AngleFit) and angles.channels != instrument.names:
        raise InputError("`angles` was fitted to other channels, or to these in another order.")
    values = angles.angle if isinstance(angles, AngleFit) else angles
    values = np.zeros(len(instrument)) if values is None else np.asarray(values, float)
    if values.shape != (len(instrument),) or not np.isfinite(values).all():
        raise InputError("`angles` must hold one unflagged angle for each channel.")
    if not joint:
        free = FreeAngles.fixed(values, angles.covariance if isinstance(angles, AngleFit) else 0.0)
    elif isinstance(angles, AngleFit):
        free = FreeAngles.with_prior(values, angles.covariance, shares_modes=True)
    elif angles is None:
        free = FreeAngles.differences(instrument)
    else:
        raise InputError("with `joint`, `angles` is the prior: pass an AngleFit, or None.")
    if nside is not None and not masks.is_sphere(12 * max(nside, 0) ** 2):
        raise InputError(f"nside must be a power of 2, not {nside}.")
    if fwhm is not None and not 0 < fwhm <= np.pi:
        raise InputError(f"fwhm is {fwhm}; it is in radians, above 0 and at most π.")
    given: dict[str, Any] = {} if nside is None else {"nside": nside}
    settings = SeparationParams.model_construct(**given, fwhm_arcmin=fwhm and fwhm / ARCMIN)
    source = UserMaps.of(maps, instrument)
    config = replace(source.configure(2, None, hits, 0), lmax=0)
    plan = (config := source.separating(config, settings, mask, clusters)).plan
    assert plan
    modes, rng = measure(source, config).rotated, np.random.default_rng(seed)
    return separate_maps(plan.downgrade(modes), plan, free, modes=modes, steps=steps, rng=rng)


def _stokes(maps: Array, name: str) -> tuple[Array, Array]:
    """A copy of Q and U [2, pixel] with 0 for missing pixels, and which pixels have data."""
    shape = np.shape(maps)
    if len(shape) != 2 or shape[0] not in (2, 3) or not masks.is_sphere(shape[1]):
        raise InputError(
            f"channel {name}: need Q/U or I/Q/U maps {masks.SPHERE}, not shape {shape}."
        )
    stokes = np.ma.filled(np.ma.array(maps[-2:], np.float32, copy=True), np.nan)
    seen = np.asarray((np.abs(stokes) < masks.MISSING).all(axis=0))
    stokes[:, ~seen] = 0
    # Pipelines also leave zeros where they did not look; real data are never exactly 0 in both.
    seen &= stokes.any(axis=0)
    if not seen.any():
        raise InputError(f"channel {name}: every pixel of Q and U is missing or zero.")
    return stokes, seen
