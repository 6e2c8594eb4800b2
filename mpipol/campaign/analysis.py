"""One simulation from its index to its row of the results file."""

from collections.abc import Mapping

import numpy as np

from mpipol.angles.estimate import estimate_angles
from mpipol.angles.result import AngleFit, Flag, failed_fit
from mpipol.arrays import Array
from mpipol.campaign.setup import Setup
from mpipol.campaign.simulation import draw_truth, observe
from mpipol.files.rows import angle_row, separation_row
from mpipol.files.store import Row
from mpipol.params import Analysis, SeparationParams
from mpipol.separation.joint import FreeAngles
from mpipol.separation.peak import Mapper
from mpipol.separation.plan import Plan
from mpipol.separation.result import failed_separation
from mpipol.separation.separate import separate_maps
from mpipol.spectra import Spectra
from mpipol.streams import stream
from mpipol.units import ARCMIN


def run_simulation(setup: Setup, index: int, mapper: Mapper = map) -> Row:
    """Simulate, estimate the angles and separate. `mapper` shares out the clusters."""
    params, plan = setup.params, setup.plan
    truth = draw_truth(setup, index)
    data = observe(setup, truth)
    fits = {name: _fit(setup, data.spectra, each) for name, each in params.angles.items()}
    row = {"index": index, "truth/angle": truth.angles / ARCMIN, **_angle_rows(setup, fits)}
    if plan and (separation := params.separation):
        downgrade = plan.resolution.downgrade
        row["truth/cmb"] = downgrade(truth.cmb, plan.resolution.beam).astype(np.float32)
        rotated = downgrade(data.rotated, plan.transfer.T)
        for case in separation.cases:
            maps = downgrade(data.unrotated, plan.transfer.T) if case == "unrotated" else rotated
            free = free_angles(case, plan, separation, fits, params.angles)
            rng = stream(params.seed, index, f"chains {case}")
            row |= separate_case(case, maps, plan, free, separation, rng=rng, mapper=mapper)
    return row


def blank_row(setup: Setup) -> Row:
    """A row with the shapes of `run_simulation`'s, made without any work."""
    params, plan, names = setup.params, setup.plan, setup.instrument.names
    fits = dict.fromkeys(params.angles, failed_fit("", names, Flag(0)))
    row = {"index": 0, "truth/angle": np.zeros(len(names)), **_angle_rows(setup, fits)}
    if plan and (separation := params.separation):
        row["truth/cmb"] = np.zeros((2, len(plan.cluster)))
        fit = failed_separation(plan, separation.chain_steps, separation.alternations)
        for case in separation.cases:
            row |= separation_row(case, fit, separation.foreground_maps)
    return row


def free_angles(
    case: str,
    plan: Plan,
    separation: SeparationParams,
    fits: Mapping[str, AngleFit],
    analyses: Mapping[str, Analysis],
) -> FreeAngles | None:
    """How a case treats the angles; None if it needs a fit that was flagged."""
    if case in ("unrotated", "rotated"):
        return FreeAngles.fixed(np.zeros(len(plan.instrument)))
    if case == "joint" and separation.prior == "none":
        return FreeAngles.differences(plan.instrument)
    name = separation.prior if case == "joint" else separation.angles
    if fits[name].flags:
        return None
    if case == "derotated":
        return FreeAngles.fixed(fits[name].angle)
    shares_modes = analyses[name].lmin <= plan.resolution.lmax
    return FreeAngles.with_prior(fits[name].angle, fits[name].covariance, shares_modes)


def separate_case(
    case: str,
    maps: Array,
    plan: Plan,
    free: FreeAngles | None,
    separation: SeparationParams,
    *,
    rng: np.random.Generator,
    mapper: Mapper,
) -> Row:
    """One case's part of a row. A fit that fails is recorded, and does not raise."""
    steps, alternations = separation.chain_steps, separation.alternations
    try:
        fit = free is not None and separate_maps(
            maps, plan, free, steps=steps, alternations=alternations, rng=rng, mapper=mapper
        )
    except np.linalg.LinAlgError:
        fit = False
    fit = fit or failed_separation(plan, steps, alternations)
    return separation_row(case, fit, separation.foreground_maps)


def _fit(setup: Setup, spectra: Spectra, analysis: Analysis) -> AngleFit:
    return estimate_angles(
        spectra,
        **analysis.model_dump(exclude={"prior"}),
        prior=setup.prior if analysis.prior else None,
        theory=setup.theory,
    )


def _angle_rows(setup: Setup, fits: Mapping[str, AngleFit]) -> Row:
    row: Row = {}
    for name, fit in fits.items():
        row |= angle_row(name, fit, setup.instrument, setup.params.angles[name].birefringence)
    return row
