"""The figures of merit of a results file, as numbers. Angles are in arcmin."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from mpipol.angles.angle_fit import POOR_FIT
from mpipol.arrays import Array, diagonal
from mpipol.results.store import Results
from mpipol.separation.solution import SeparationFlag

LOW_ELL = 12
_CHI2_SLACK = 1.1  # the degrees of freedom of smoothed or masked maps are only known so well


@dataclass(frozen=True, eq=False)
class Recovery:
    """Estimates against the truth [simulation, parameter]. Flagged values are NaN, and left out."""

    estimate: Array
    truth: Array  # NaN where it is not known
    sigma: Array

    @property
    def residual(self) -> Array:
        return self.estimate - self.truth

    @property
    def pulls(self) -> Array:
        with _quiet():
            return self.residual / self.sigma

    @property
    def count(self) -> Array:
        """The number of simulations in which each parameter was measured."""
        return np.isfinite(self.estimate).sum(axis=0)

    @property
    def bias(self) -> Array:
        return mean(self.residual, 0)

    @property
    def bias_error(self) -> Array:
        return self.scatter / np.sqrt(self.count)

    @property
    def scatter(self) -> Array:
        with _quiet():
            return np.nanstd(self.residual, axis=0, ddof=1)

    @property
    def mean_sigma(self) -> Array:
        return mean(self.sigma, 0)

    @property
    def error(self) -> float:
        """The geometric mean over the parameters of the rms of estimate − truth."""
        with _quiet():
            return float(np.exp(mean(np.log(rms(self.residual, 0)))))

    @property
    def pull_rms(self) -> float:
        return float(rms(self.pulls))

    @property
    def worst_bias(self) -> float:
        """The largest |bias| of a parameter, in its own σ."""
        with _quiet():
            return float(np.nanmax(np.abs(self.bias / self.mean_sigma)))


@dataclass(frozen=True)
class BmodeSummary:
    """One case, over the simulations."""

    r: float
    r_scatter: float
    r_sigma: float
    r_upper: float  # the median
    shift: float  # of r from `unrotated`, and the error of that mean
    shift_error: float
    residual: float  # the median |ΔC_ℓ / C_ℓ| of BB against `unrotated`, and the same at low ℓ
    low_residual: float


def mean(values: Array, axis: int | None = None) -> Array:
    with _quiet():
        return np.asarray(np.nanmean(values, axis=axis))


def median(values: Array, axis: int | None = None) -> Array:
    with _quiet():
        return np.nanmedian(values, axis=axis)


def rms(values: Array, axis: int | None = None) -> Array:
    return np.sqrt(mean(values**2, axis))


def angle_recovery(results: Results, analysis: str) -> Recovery:
    """An analysis's angles. Unless it fitted β, its truth is each channel's α plus β."""
    group = f"angles/{analysis}"
    sigma = np.sqrt(diagonal(results[f"{group}/covariance"]))
    return Recovery(results[f"{group}/estimate"], _true_angles(results, analysis), sigma)


def birefringence_recovery(results: Results, analysis: str) -> Recovery:
    estimate, sigma = (results[f"angles/{analysis}/birefringence{end}"] for end in ("", "_sigma"))
    return Recovery(estimate[:, None], np.full((len(estimate), 1), _beta(results)), sigma[:, None])


def joint_recovery(results: Results) -> Recovery:
    """The `joint` angles. With no prior they, and their truth, have a noise-weighted mean of 0."""
    prior = results.parameters["separation"]["prior"]
    truth = _true_angles(results, prior)
    if prior == "none":
        weights = results["channels/depth"] ** -2.0
        truth = truth - (truth @ weights / weights.sum())[:, None]
    group = "separation/joint"
    return Recovery(results[f"{group}/angle"], truth, results[f"{group}/angle_sigma"])


def index_recovery(results: Results, case: str) -> Recovery:
    """β_s, β_d and T_d, with a row for each cluster of each simulation."""
    estimate, sigma = (results[f"separation/{case}/spectral{end}"] for end in ("", "_sigma"))
    truth = results.get("truth/spectral", np.full(3, np.nan))
    return Recovery(estimate.reshape(-1, 3), truth[None], sigma.reshape(-1, 3))


def flagged_fits(results: Results) -> dict[str, int]:
    """For each analysis and case with any, the number of simulations whose fit was flagged."""
    counts = {name: int((results[f"angles/{name}/flags"] > 0).sum()) for name in results.analyses}
    for case in results.cases:
        flags = results[f"separation/{case}/flags"]
        for flag in SeparationFlag:
            label = f"{case} ({str(flag.name).lower().replace('_', ' ')})"
            counts[label] = int((flags & flag).any(axis=1).sum())
    groups = {name: f"angles/{name}" for name in results.analyses}
    simulated = "truth/angle" in results  # where `rotated` is meant not to fit
    groups |= {c: f"separation/{c}" for c in results.cases if not (simulated and c == "rotated")}
    for name, group in groups.items():
        chi2, dof = results[f"{group}/chi2"], results[f"{group}/dof"]
        poor = (chdtrc(dof, chi2) < POOR_FIT) & (chi2 > _CHI2_SLACK * dof)
        if group.startswith("angles"):
            poor &= results[f"{group}/flags"] == 0
        counts[f"{name} (χ² too high, but kept)"] = int(poor.any(tuple(range(1, poor.ndim))).sum())
    return {name: count for name, count in counts.items() if count}


def best_case(cases: Sequence[str]) -> str:
    """The case that stands for the corrected sky."""
    return "derotated" if "derotated" in cases else cases[-1]


def bb_residuals(results: Results, case: str) -> Array:
    """|ΔC_ℓ / C_ℓ| [simulation, band] of BB against `unrotated`; NaN if that case was not run."""
    bb = results[f"bmodes/{case}/bb"]
    return np.abs(bb / results.get("bmodes/unrotated/bb", np.nan) - 1)


def bmode_summary(results: Results, case: str) -> BmodeSummary:
    r, residuals = results[f"bmodes/{case}/r"], bb_residuals(results, case)
    shift = results.get(f"bmodes/{case}/r_shift", r * np.nan)
    with _quiet():
        return BmodeSummary(
            float(mean(r)),
            float(np.nanstd(r, ddof=1)),
            float(mean(results[f"bmodes/{case}/r_sigma"])),
            float(median(results[f"bmodes/{case}/r_upper"])),
            float(mean(shift)),
            float(np.nanstd(shift, ddof=1) / np.sqrt(np.isfinite(shift).sum())),
            float(median(residuals)),
            float(median(residuals[:, results["bmodes/ell"] <= LOW_ELL])),
        )


def _beta(results: Results) -> float:
    return results.parameters.get("sky", {}).get("birefringence_arcmin", np.nan)


def _true_angles(results: Results, analysis: str) -> Array:
    if "truth/angle" not in results:
        return np.full((len(results.rows), len(results["channels/name"])), np.nan)
    summed = results.get(f"angles/{analysis}/includes_birefringence", np.ones(1, bool))
    return results["truth/angle"] + _beta(results) * summed[:, None]


@contextmanager
def _quiet() -> Iterator[None]:
    """A statistic of no values is NaN, which needs no warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield
