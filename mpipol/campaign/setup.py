"""What all the simulations of a campaign share. Rank 0 makes it, and sends it to the others."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mpipol.angles.estimate import DEGENERATE
from mpipol.angles.prior import NO_BIREFRINGENCE, AnglePrior, table_prior
from mpipol.arrays import Array
from mpipol.campaign.foregrounds import foreground_modes, template_files
from mpipol.campaign.params import Params
from mpipol.errors import InputError
from mpipol.files.channel_table import read_channels
from mpipol.files.maps import read_scalar
from mpipol.files.theory_table import read_theory
from mpipol.instrument.channels import Instrument
from mpipol.instrument.observing import angle_covariance
from mpipol.pipeline.config import Config, Footprint, resolve_analysis, resolve_separation
from mpipol.pipeline.settings import Analysis
from mpipol.results.datasets import BETA_IN_SHIFT, DIFFERENCES_ONLY
from mpipol.separation.free_angles import check_differences
from mpipol.separation.geometry import Resolution, make_plan
from mpipol.sky.cmb import Theory, cmb_theory
from mpipol.sphere import masks
from mpipol.sphere.harmonics import lmax_of
from mpipol.units import ARCMIN, DEGREE

FRAME = "Galactic"
PREVIEW_NSIDE = 64


@dataclass(frozen=True, eq=False)
class Campaign:
    """A campaign that has passed every check which takes no work."""

    params: Params  # a copy, with nothing left to settle
    instrument: Instrument  # as simulated
    notes: tuple[str, ...]  # what a reader of its results must know


@dataclass(frozen=True, eq=False)
class Setup:
    params: Params
    config: Config
    theory: Theory  # with all of its lensing
    foregrounds: Array  # [channel, 2, mode]
    preview: Array  # [2, 2, pixel]: the foregrounds at the lowest and highest frequency


def resolve_campaign(params: Params) -> Campaign:
    """Settle what the parameters leave open, or refuse them, before any work."""
    table = read_channels(params.instrument)
    table.require("depth_uk_arcmin", "a simulation needs each channel's noise")
    scale = params.observation.noise_scale
    channels = [
        replace(each, depth_uk_arcmin=each.depth_uk_arcmin * scale, pixel_window=False)
        for each in table.channels
    ]
    instrument, notes = Instrument(channels, table.sources), []
    params, beams = params.model_copy(deep=True), instrument.beams(params.lmax)
    for name in params.angles:
        params.angles[name], remarks = _check_analysis(params, name, instrument)
        notes += [f"{name}: {remark}" for remark in remarks]
    if params.separation:
        separation = params.separation = resolve_separation(params.separation, instrument)
        separation.resolution.transfer(beams, instrument)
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
    if params.sky.spectra:
        _theory(params)
    return Campaign(params, instrument, tuple(notes))


def _check_analysis(
    params: Params, name: str, instrument: Instrument, sky_fraction: float = 1.0
) -> tuple[Analysis, list[str]]:
    try:
        each, _, notes = resolve_analysis(params.angles[name], instrument, sky_fraction)
        widths = np.diag(_prior(params, instrument).covariance)[instrument.select(each.channels)]
        if each.prior and np.any(widths == 0):
            raise InputError(
                "the prior has no width: give angle_sigma_arcmin or prior_sigma_arcmin."
            )
    except InputError as error:
        raise InputError(f"angles.{name}: {error}") from None
    if each.iterations:
        notes.append(f"Reported after {each.iterations} iteration(s), converged or not.")
    if each.prior and not each.birefringence:
        notes.append(NO_BIREFRINGENCE)
    splits = each.prior or (each.estimator == "matrix" and params.sky.foregrounds != "none")
    return each, notes + [DEGENERATE] * (each.birefringence and not splits)


def make_setup(campaign: Campaign) -> Setup:
    params, instrument = campaign.params, campaign.instrument
    observation, separation, plan = params.observation, params.separation, None
    foregrounds, beams = foreground_modes(params, instrument), instrument.beams(params.lmax)
    preview, theory = _preview(foregrounds, instrument), _theory(params)

    def mask_map(mask: float | Path) -> Array:
        if isinstance(mask, Path):
            return masks.scalar_map(read_scalar(mask, frame=FRAME), f"mask or hit map {mask}")
        return masks.cleanest(preview, mask)

    mask = None if observation.mask is None or observation.mask == 1 else mask_map(observation.mask)
    hits = mask_map(observation.hits) if observation.hits else None
    footprint = Footprint.of(observation.nside, mask, hits, observation.apodization_deg * DEGREE)
    for name in params.angles:  # a cut sky has fewer modes
        _check_analysis(params, name, instrument, footprint.coverage.noise)
    if separation:
        resolution, clusters = separation.resolution, separation.clusters
        labels = read_scalar(clusters, frame=FRAME) if isinstance(clusters, Path) else clusters
        kept, hits = mask_map(separation.mask), footprint.hits
        taper = resolution.edge_taper(footprint.observed)
        plan = make_plan(instrument, resolution, beams, kept, labels, hits=hits, taper=taper)
    config = Config(
        instrument=instrument,
        beams=beams,
        footprint=footprint,
        lmax=params.spectra_lmax,
        analyses=params.angles,
        prior=_prior(params, instrument),
        theory=theory.delensed(params.sky.lensing),
        separation=separation,
        plan=plan,
        seed=params.seed,
    )
    return Setup(params, config, theory, foregrounds, preview)


def _theory(params: Params) -> Theory:
    if params.sky.spectra:
        return read_theory(params.sky.spectra, params.lmax, cosmology=params.sky.cosmology)
    return cmb_theory(params.lmax, cosmology=params.sky.cosmology)


def _preview(foregrounds: Array, instrument: Instrument) -> Array:
    nside = min(PREVIEW_NSIDE, 1 << (lmax_of(foregrounds) // 2).bit_length() - 1)
    resolution = Resolution(nside, 2 * DEGREE * PREVIEW_NSIDE / nside)
    return resolution.downgrade(foregrounds[instrument.ends], resolution.beam)


def _prior(params: Params, instrument: Instrument) -> AnglePrior:
    """The table's prior, or else the mean and covariance of the simulated angles."""
    drawn, sharing = params.miscalibration, instrument.sharing()
    covariance = angle_covariance(instrument, drawn.correlation, drawn.scale)
    covariance += sharing @ sharing.T * (drawn.uniform_arcmin * ARCMIN) ** 2 / 3
    return table_prior(instrument) or AnglePrior(np.zeros(len(instrument)), covariance)
