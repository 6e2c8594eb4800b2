"""Gaussian priors on the angles, as from ground calibration."""

from dataclasses import dataclass, replace

import numpy as np

from mpipol.angles.angle_fit import AngleFit
from mpipol.arrays import Array
from mpipol.instrument.channels import Instrument
from mpipol.units import ARCMIN

NO_BIREFRINGENCE = "The prior is on α, so using it without fitting β takes β to be 0."
_FLAT = 1.0  # rad²: a variance that stands for no knowledge


@dataclass(frozen=True, eq=False)
class AnglePrior:
    """`mean` [channel] and `covariance` [channel, channel] in radians; NaN variance is no prior."""

    mean: Array
    covariance: Array

    def subset(self, indices: list[int]) -> "AnglePrior":
        return AnglePrior(self.mean[indices], self.covariance[np.ix_(indices, indices)])


def table_prior(instrument: Instrument) -> AnglePrior | None:
    """The prior in the channel table's `prior_arcmin` and `prior_sigma_arcmin`, if it has one."""
    sigma = instrument.column("prior_sigma_arcmin") * ARCMIN
    if np.isnan(sigma).all():
        return None
    return AnglePrior(instrument.column("prior_arcmin") * ARCMIN, np.diag(sigma**2))


def with_prior(fit: AngleFit, prior: AnglePrior, sharing: Array, birefringence: bool) -> AngleFit:
    """Combine a fit with a prior on α. With `birefringence`, it also splits β from α + β.

    Channels that share an angle count once, with the first prior among them. A channel that the
    fit withdrew stays withdrawn.
    """
    usable = sharing * (np.isfinite(np.diag(prior.covariance)) & np.isfinite(fit.angle))[:, None]
    known = usable.argmax(axis=0)[usable.any(axis=0)]
    if not len(known):
        return fit

    mean, covariance = np.r_[fit.angle, 0], np.pad(fit.covariance, (0, 1))
    if not fit.includes_birefringence and fit.birefringence_covariance is not None:
        mean[-1], covariance[-1, -1] = fit.birefringence, fit.birefringence_sigma**2
        covariance[-1, :-1] = covariance[:-1, -1] = fit.birefringence_covariance
    elif birefringence:
        degenerate = np.r_[-np.ones(len(fit.angle)), 1]
        covariance += _FLAT * np.outer(degenerate, degenerate)

    both = np.ix_(known, known)
    tension = prior.mean[known] - mean[known]
    spread = covariance[both] + prior.covariance[both]
    gain = np.linalg.solve(spread, covariance[known]).T
    mean, covariance = mean + gain @ tension, covariance - gain @ covariance[known]
    np.fill_diagonal(covariance, np.abs(np.diag(covariance)))  # rounding, if the prior is exact
    fit = replace(
        fit,
        angle=mean[:-1],
        covariance=covariance[:-1, :-1],
        chi2=fit.chi2 + float(tension @ np.linalg.solve(spread, tension)),
        dof=fit.dof + len(known) - (birefringence and fit.includes_birefringence),
    ).noting("A prior on the angles is included.")
    if not birefringence:
        return fit.noting(NO_BIREFRINGENCE)
    return fit.with_birefringence(mean, covariance)
