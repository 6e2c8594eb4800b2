"""Spectra and component separation of a user's own maps.

`maps` is a sequence with one array for each channel: Q/U or I/Q/U [2 or 3, pixel], in µK_CMB,
RING, COSMO. NaN or UNSEEN marks missing pixels. Only one channel's maps are held at a time, so
the sequence may read each from disk when it is indexed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import healpy as hp
import numpy as np

from mpipol import masks
from mpipol.angles.result import AngleFit
from mpipol.arrays import Array
from mpipol.errors import InputError
from mpipol.harmonics import mode_count, nside_of, pixel_window, to_modes
from mpipol.instrument import Instrument
from mpipol.separation.joint import FreeAngles
from mpipol.separation.plan import Plan, Resolution, check_instrument, make_plan
from mpipol.separation.result import Separation
from mpipol.separation.separate import separate_maps
from mpipol.spectra import Coverage, Spectra, cross_spectra

Maps = Sequence[Array] | Array
_LARGEST_DEFAULT_LMAX = 1500
_DEFAULT_SEPARATION_NSIDE = 64


def default_lmax(band_limit: int) -> int:
    return min(band_limit, _LARGEST_DEFAULT_LMAX)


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
    survey = _Survey.of(maps, instrument)
    lmax = default_lmax(survey.band_limit) if lmax is None else lmax
    survey.check_reach(lmax, "lmax")
    weight = None
    if hits is not None:
        instrument.require("depth_uk_arcmin", "the errors under a hit map depend on it")
        hits = masks.relative_hits(masks.scalar_map(hits, "hit map"), survey.nside)
    if mask is not None or hits is not None or not survey.seen.all():
        kept = 1 if mask is None else masks.regrid(masks.scalar_map(mask, "mask"), survey.nside)
        weight = masks.analysis_weight(survey.seen * np.float32(kept), hits, apodization)

    modes = np.empty((2, len(instrument), mode_count(lmax)), np.float32)
    for i in range(len(instrument)):
        modes[:, i] = survey.modes(i, weight, lmax, iterate=len(set(survey.nsides)) > 1)
    return cross_spectra(modes, instrument, survey.beams(lmax), Coverage.of(weight, hits))


def prepare_separation(
    maps: Maps,
    instrument: Instrument,
    *,
    nside: int | None = None,
    fwhm: float | None = None,
    mask: Array | float = 0.6,
    clusters: int | Array = 1,
    hits: Array | None = None,
) -> tuple[Array, Plan]:
    """The maps at a common resolution [N, 2, pixel], and the plan for separating them."""
    check_instrument(instrument)
    survey = _Survey.of(maps, instrument)
    nside = min(_DEFAULT_SEPARATION_NSIDE, survey.nside) if nside is None else nside
    if not hp.isnsideok(nside, nest=True):
        raise InputError(f"nside must be a power of 2, not {nside}.")
    if fwhm is not None and not 0 < fwhm <= np.pi:
        raise InputError(f"fwhm is {fwhm}; it is in radians, above 0 and at most π.")
    resolution = Resolution(nside, fwhm) if fwhm else Resolution.default(nside, instrument)
    survey.check_reach(resolution.lmax, f"separation at nside {nside}, whose band limit")
    if resolution.lmax > getattr(maps, "band_limit", resolution.lmax):
        raise InputError(
            f"the maps end at ℓ = {survey.band_limit} (MAX-LPOL), and separation at nside {nside} "
            f"needs ℓ = {resolution.lmax}. Lower that nside."
        )
    seen = survey.seen
    if hits is not None:
        hits = masks.relative_hits(masks.scalar_map(hits, "hit map"), survey.nside)
        seen = seen & (hits > 0)
    taper = None if seen.all() else resolution.edge_taper(seen)

    beams = survey.beams(resolution.lmax)
    low = np.array(
        [
            resolution.downgrade(survey.modes(i, taper, resolution.lmax, iterate=True), transfer)
            for i, transfer in enumerate(resolution.transfer(beams, instrument).T)
        ]
    )
    if isinstance(mask, float | int):
        frequency = instrument.column("frequency_ghz")
        mask = masks.cleanest(low[[frequency.argmin(), frequency.argmax()]], mask, within=taper)
    mask = masks.scalar_map(mask, "mask")
    return low, make_plan(instrument, resolution, beams, mask, clusters, hits=hits, taper=taper)


def separate(
    maps: Maps,
    instrument: Instrument,
    *,
    angles: AngleFit | Array | None = None,
    joint: bool = False,
    nside: int | None = None,
    fwhm: float | None = None,
    mask: Array | float = 0.6,
    clusters: int | Array = 1,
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
        free = FreeAngles.fixed(values)
    elif isinstance(angles, AngleFit):
        free = FreeAngles.with_prior(values, angles.covariance, shares_modes=True)
    elif angles is None:
        free = FreeAngles.differences(instrument)
    else:
        raise InputError("with `joint`, `angles` is the prior: pass an AngleFit, or None.")
    low, plan = prepare_separation(
        maps, instrument, nside=nside, fwhm=fwhm, mask=mask, clusters=clusters, hits=hits
    )
    return separate_maps(low, plan, free, steps=steps, rng=np.random.default_rng(seed))


@dataclass(frozen=True, eq=False)
class _Survey:
    """What a first pass over the maps finds."""

    maps: Maps
    instrument: Instrument
    nsides: list[int]
    seen: Array  # [pixel] at the smallest nside: where every channel has data

    @classmethod
    def of(cls, maps: Maps, instrument: Instrument) -> "_Survey":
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
    def band_limit(self) -> int:
        """Files may state one; otherwise it is what the pixels hold well."""
        return getattr(self.maps, "band_limit", 2 * self.nside)

    def check_reach(self, lmax: int, what: str) -> None:
        if not 2 <= lmax < 3 * self.nside:
            name = self.instrument.names[self.nsides.index(self.nside)]
            raise InputError(
                f"{what} is {lmax}, but the map of channel {name} has nside {self.nside}, "
                f"which holds ℓ = 2 to {3 * self.nside - 1}."
            )

    def beams(self, lmax: int) -> Array:
        windows = np.transpose([pixel_window(nside, lmax) for nside in self.nsides])
        averaged = self.instrument.column("pixel_window")
        return self.instrument.beams(lmax) * np.where(averaged, windows, 1)

    def modes(self, i: int, weight: Array | None, lmax: int, *, iterate: bool) -> Array:
        """One channel's weighted modes. Iterating brings different pixel grids into agreement."""
        stokes = _stokes(self.maps[i], self.instrument.names[i])[0]
        if weight is not None:
            stokes *= masks.interpolate(weight, self.nsides[i])
        return to_modes(stokes, lmax, iterations=3 if iterate and lmax > self.nsides[i] / 2 else 0)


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
