"""What all the simulations of a campaign share. Rank 0 makes it, and sends it to the others."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mpipol import masks
from mpipol.angles.estimate import DEGENERATE, plan_fit
from mpipol.angles.prior import NO_BIREFRINGENCE, AnglePrior, table_prior
from mpipol.arrays import Array
from mpipol.campaign.foregrounds import foreground_modes, template_files
from mpipol.errors import InputError
from mpipol.files.cache import cmb_theory
from mpipol.files.channels import read_channels
from mpipol.files.maps import read_scalar
from mpipol.files.rows import BETA_IN_SHIFT, DIFFERENCES_ONLY
from mpipol.harmonics import lmax_of
from mpipol.instrument import Instrument
from mpipol.observe import angle_covariance
from mpipol.params import Params, SeparationParams
from mpipol.separation.joint import check_differences
from mpipol.separation.plan import Plan, Resolution, check_instrument, make_plan
from mpipol.sky.cmb import Theory
from mpipol.spectra import Coverage
from mpipol.units import ARCMIN, DEGREE

FRAME = "Galactic"
PREVIEW_NSIDE = 64


@dataclass(frozen=True, eq=False)
class Setup:
    params: Params
    instrument: Instrument
    theory: Theory
    beams: Array  # [ℓ, channel]
    foregrounds: Array  # [channel, 2, mode]
    preview: Array  # [2, 2, pixel]: the foregrounds at the lowest and highest frequency
    prior: AnglePrior
    mask: Array | None  # [pixel] each, at the observation's nside
    hits: Array | None
    weight: Array | None  # of the spectra
    taper: Array | None  # of the maps that are separated
    coverage: Coverage
    plan: Plan | None


def check_campaign(params: Params) -> tuple[Instrument, list[str]]:
    """The instrument as simulated, and notes on the analyses; or a refusal, before any work."""
    table = read_channels(params.instrument)
    table.require("depth_uk_arcmin", "a simulation needs each channel's noise")
    scale = params.observation.noise_scale
    channels = [
        replace(each, depth_uk_arcmin=each.depth_uk_arcmin * scale, pixel_window=False)
        for each in table.channels
    ]
    instrument, notes = Instrument(channels, table.sources), []
    beams = instrument.beams(params.lmax)
    for name in params.angles:
        notes += [f"{name}: {remark}" for remark in _check_analysis(params, name, instrument)]
    if separation := params.separation:
        check_instrument(instrument)
        resolution = _resolution(separation, instrument)
        resolution.transfer(beams, instrument)
        separation.fwhm_arcmin = separation.fwhm_arcmin or round(resolution.fwhm / ARCMIN, 6)
        for case, name in (("derotated", separation.angles), ("joint", separation.prior)):
            chosen = params.angles[name].channels if name in params.angles else None
            if case in separation.cases and len(instrument.select(chosen)) < len(instrument):
                raise InputError(
                    f"case {case} needs every channel's angle, and {name} has a subset."
                )
        if "joint" in separation.cases and separation.prior == "none":
            check_differences(instrument)
            notes.append(DIFFERENCES_ONLY)
        if params.sky.birefringence_arcmin:
            notes.append(BETA_IN_SHIFT)
    template_files(params)
    return instrument, notes


def _check_analysis(
    params: Params, name: str, instrument: Instrument, sky_fraction: float = 1.0
) -> list[str]:
    """Settle an analysis's estimator, and return what its reader must know."""
    each = params.angles[name]
    try:
        chosen = instrument.select(each.channels)
        estimator, _, notes = plan_fit(
            instrument.subset(chosen), each.estimator, each.lmin, each.lmax, each.bins,
            each.binning, each.iterations, sky_fraction,
        )  # fmt: skip
        if each.prior and np.any(np.diag(_prior(params, instrument).covariance)[chosen] == 0):
            raise InputError(
                "the prior has no width: give angle_sigma_arcmin or prior_sigma_arcmin."
            )
    except InputError as error:
        raise InputError(f"angles.{name}: {error}") from None
    params.angles[name] = each.model_copy(update={"estimator": estimator})
    if each.iterations:
        notes.append(f"Reported after {each.iterations} iteration(s), converged or not.")
    if each.prior and not each.birefringence:
        notes.append(NO_BIREFRINGENCE)
    splits = each.prior or (estimator == "matrix" and params.sky.foregrounds != "none")
    return notes + [DEGENERATE] * (each.birefringence and not splits)


def make_setup(params: Params, instrument: Instrument) -> Setup:
    """`instrument` is the one from `check_campaign`."""
    observation, separation = params.observation, params.separation
    foregrounds, beams = foreground_modes(params, instrument), instrument.beams(params.lmax)
    preview = _preview(foregrounds, instrument)

    def mask_map(mask: float | Path) -> Array:
        if isinstance(mask, Path):
            return masks.scalar_map(read_scalar(mask, frame=FRAME), f"mask or hit map {mask}")
        return masks.cleanest(preview, mask)

    mask = hits = weight = taper = plan = None
    if observation.mask not in (None, 1):
        mask = masks.regrid(mask_map(observation.mask or 1), observation.nside)
    if observation.hits:
        hits = masks.relative_hits(mask_map(observation.hits), observation.nside)
    if mask is not None or hits is not None:
        whole = np.ones(12 * observation.nside**2, np.float32)
        apodization = observation.apodization_deg * DEGREE
        weight = masks.analysis_weight(whole if mask is None else mask, hits, apodization)
    if separation:
        resolution, clusters = _resolution(separation, instrument), separation.clusters
        if hits is not None and not hits.all():
            taper = resolution.edge_taper(hits > 0)
        labels = read_scalar(clusters, frame=FRAME) if isinstance(clusters, Path) else clusters
        kept = mask_map(separation.mask)
        plan = make_plan(instrument, resolution, beams, kept, labels, hits=hits, taper=taper)

    theory, prior = cmb_theory(params.lmax), _prior(params, instrument)
    coverage = Coverage.of(weight, hits)
    for name in params.angles:  # a cut sky has fewer modes
        _check_analysis(params, name, instrument, coverage.noise)
    return Setup(
        params, instrument, theory, beams, foregrounds, preview, prior,
        mask, hits, weight, taper, coverage, plan,
    )  # fmt: skip


def end_channels(instrument: Instrument) -> list[int]:
    """The channels of the lowest and the highest frequency."""
    frequency = instrument.column("frequency_ghz")
    return [int(frequency.argmin()), int(frequency.argmax())]


def _resolution(separation: SeparationParams, instrument: Instrument) -> Resolution:
    if separation.fwhm_arcmin:
        return Resolution(separation.nside, separation.fwhm_arcmin * ARCMIN)
    return Resolution.default(separation.nside, instrument)


def _preview(foregrounds: Array, instrument: Instrument) -> Array:
    nside = min(PREVIEW_NSIDE, 1 << (lmax_of(foregrounds) // 2).bit_length() - 1)
    resolution = Resolution(nside, 2 * DEGREE * PREVIEW_NSIDE / nside)
    return resolution.downgrade(foregrounds[end_channels(instrument)], resolution.beam)


def _prior(params: Params, instrument: Instrument) -> AnglePrior:
    """The table's prior, or else the mean and covariance of the simulated angles."""
    drawn, sharing = params.miscalibration, instrument.sharing()
    covariance = angle_covariance(instrument, drawn.correlation, drawn.scale)
    covariance += sharing @ sharing.T * (drawn.uniform_arcmin * ARCMIN) ** 2 / 3
    return table_prior(instrument) or AnglePrior(np.zeros(len(instrument)), covariance)
