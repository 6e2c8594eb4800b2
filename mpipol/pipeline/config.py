"""The resolved configuration: all that the pipeline needs besides the maps themselves."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mpipol import defaults
from mpipol.angles.estimate import plan_fit
from mpipol.angles.prior import AnglePrior
from mpipol.arrays import Array
from mpipol.instrument.channels import Instrument
from mpipol.pipeline.settings import Analysis, SeparationParams
from mpipol.separation.geometry import Plan, Resolution, check_instrument
from mpipol.sky.cmb import Theory
from mpipol.sphere import masks
from mpipol.sphere.spectra import Coverage
from mpipol.units import ARCMIN


@dataclass(frozen=True, eq=False)
class Footprint:
    """Where the sky was observed, and how it is weighted. Maps are [pixel], and None if uniform."""

    observed: Array | None = None
    mask: Array | None = None  # of the spectra
    hits: Array | None = None  # over their mean
    apodization: float = masks.APODIZATION

    @classmethod
    def of(
        cls,
        nside: int,
        mask: Array | None,
        hits: Array | None,
        apodization: float,
        seen: Array | None = None,
    ) -> "Footprint":
        """From a mask and a hit map at any nside, and the pixels that all channels have `seen`."""
        if mask is not None:
            mask = masks.regrid(masks.scalar_map(mask, "mask"), nside)
        if hits is not None:
            hits = masks.relative_hits(masks.scalar_map(hits, "hit map"), nside)
            seen = hits > 0 if seen is None else seen & (hits > 0)
        return cls(None if seen is None or seen.all() else seen, mask, hits, apodization)

    @cached_property
    def weight(self) -> Array | None:
        """Of each pixel in the spectra."""
        parts = [each for each in (self.observed, self.mask) if each is not None]
        if not parts and self.hits is None:
            return None
        kept = np.prod(parts, axis=0, dtype=np.float32) if parts else np.ones_like(self.hits)
        return masks.analysis_weight(kept, self.hits, self.apodization)

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage.of(self.weight, self.hits)


@dataclass(frozen=True, eq=False, kw_only=True)
class Config:
    instrument: Instrument
    beams: Array  # [ℓ, channel], with any pixel window
    footprint: Footprint
    lmax: int = 0  # of the spectra; 0 for none
    analyses: Mapping[str, Analysis] = field(default_factory=dict)
    prior: AnglePrior | None = None  # for the analyses that ask for it
    theory: Theory | None = None
    separation: SeparationParams | None = None
    plan: Plan | None = None
    seed: int = defaults.SEED  # of the chains


def resolve_analysis(
    each: Analysis, instrument: Instrument, sky_fraction: float = 1.0
) -> tuple[Analysis, Array, list[str]]:
    """A copy with its estimator settled, its bin edges, and notes on both; or a refusal."""
    chosen = instrument.subset(instrument.select(each.channels))
    settings = each.estimator, each.lmin, each.lmax, each.bins, each.binning, each.iterations
    estimator, edges, notes = plan_fit(chosen, *settings, sky_fraction)
    return each.model_copy(update={"estimator": estimator}), edges, notes


def resolve_separation(separation: SeparationParams, instrument: Instrument) -> SeparationParams:
    """A copy with its beam settled; or a refusal."""
    check_instrument(instrument)
    default = round(Resolution.default(separation.nside, instrument).fwhm / ARCMIN, 6)
    return separation.model_copy(update={"fwhm_arcmin": separation.fwhm_arcmin or default})
