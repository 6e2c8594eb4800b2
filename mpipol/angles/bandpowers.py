"""Angles from published bandpowers: beam-deconvolved, noise-debiased, with their own errors."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy
from scipy import sparse

from mpipol.angles.angle_fit import MAX_ITERATIONS, TOLERANCE, AngleFit, Flag, failed_fit
from mpipol.angles.branch import principal
from mpipol.arrays import Array
from mpipol.errors import InputError
from mpipol.sky.cmb import Theory
from mpipol.sphere.spectra import blocks, derotate, derotation
from mpipol.units import DEGREE

_LONGEST_STEP = 5 * DEGREE
_SIGNIFICANCE = 3.0  # in σ of noise alone, of what counts as signal
_SMALLEST_ERROR = 0.01  # of EB, over the lensed full sky's: beyond any delensing, so a wrong unit


@dataclass(frozen=True, eq=False)
class Bandpowers:
    """A data vector of polarization spectra, and where each of its values belongs."""

    channels: tuple[str, ...]
    ell: Array  # [bin]
    values: Array  # [value]
    covariance: Array  # [value, value]
    place: Array  # [bin, 2N, 2N]: the index in `values` of each spectrum; −1 where there is none

    @property
    def matrix(self) -> Array:
        return np.where(self.place >= 0, self.values[self.place], 0.0)

    @property
    def complete(self) -> Array:
        """Which pairs [bin, N, N] have all of EE, EB, BE and BB, as de-rotating them needs."""
        ee, bb, eb = blocks(self.place >= 0)
        return ee & bb & eb & eb.mT


@dataclass(frozen=True, eq=False)
class StackedEb:
    """One EB spectrum with independent errors, in µK², as means over ℓ = `first` … `last`."""

    first: Array
    last: Array
    cl: Array
    sigma: Array

    def template(self, theory: Theory) -> Array:
        """The theory's EE − BB in the same bins."""
        contrast = theory.scalar[0] - theory.scalar[1]
        bins = zip(self.first, self.last, strict=True)
        return np.array([contrast[a : b + 1].mean() for a, b in bins])


def derotated_eb(data: Bandpowers, angles: Array) -> tuple[Array, Array]:
    """The EB of the complete pairs with `angles` undone, A(α) d, and its covariance A C Aᵀ."""
    n, rotation = len(angles), derotation(angles)
    b, i, j = np.nonzero(data.complete)
    corners = [(p, q) for p in (i, i + n) for q in (j, j + n)]
    entries = np.concatenate([rotation[i, p] * rotation[j + n, q] for p, q in corners])
    columns = np.concatenate([data.place[b, p, q] for p, q in corners])
    rows = np.tile(np.arange(len(b)), len(corners))
    a = sparse.csr_array((entries, (rows, columns)), shape=(len(b), len(data.values)))
    return a @ data.values, a @ (a @ data.covariance).T


def fit_bandpowers(data: Bandpowers, *, common: bool = False) -> AngleFit:
    """Each channel's angle, or one `common` to all, by least squares on the de-rotated EB.

    The slope of EB is made of the measured EE and BB, so the Fisher matrix F counts their noise as
    signal. The covariance is H⁻¹ F H⁻ᵀ, with H the true slope of the equations.
    """
    sharing = np.ones((len(data.channels), 1)) if common else np.eye(len(data.channels))
    equations = partial(_equations, data, sharing)
    start = np.angle(_contrast(data, data.matrix)) / 4
    history, converged = [np.full(sharing.shape[1], start)], False
    try:
        while not converged and len(history) <= 5 * MAX_ITERATIONS:
            score, fisher, chi2 = equations(history[-1])
            step, sigma = np.linalg.solve(fisher, score), np.sqrt(np.diag(np.linalg.inv(fisher)))
            history.append(history[-1] + step.clip(-_LONGEST_STEP, _LONGEST_STEP))
            converged = bool(np.all(np.abs(step) < 0.1 * TOLERANCE * sigma))
        free, score = history[-1], equations(history[-1])[0]
        steps = 1e-6 * np.eye(len(free))
        slope = np.transpose([(score - equations(free + step)[0]) / 1e-6 for step in steps])
        influence = sharing @ np.linalg.inv(slope)
    except np.linalg.LinAlgError:
        return failed_fit("bandpowers", data.channels, Flag.SINGULAR)

    angle, dof = principal(sharing @ free), int(data.complete.sum()) - len(free)
    covariance = influence @ fisher @ influence.T
    fit = AngleFit("bandpowers", data.channels, angle, covariance, chi2, dof, history @ sharing.T)
    excess = _contrast(data, derotate(data.matrix, angle)).real
    # Noise alone has its best angle too, with a small error: H must stand out from that.
    _, i, j = np.nonzero(data.complete)
    chance = 8 * np.sqrt(((sharing[i] + sharing[j]) ** 4).sum(axis=0))
    faint = sharing @ (np.diag(slope) < _SIGNIFICANCE * chance) > 0
    fit = fit.checked(converged).flagged(Flag.UNCONSTRAINED, faint)
    return fit.flagged(Flag.WRONG_BRANCH, not excess > _SIGNIFICANCE)


def _contrast(data: Bandpowers, matrix: Array) -> complex:
    """EE − BB + i (EB + BE), in units of what noise alone gives. Its phase is 4 common angles."""
    ee, bb, eb = blocks(matrix)
    variance = blocks(np.diag(data.covariance)[data.place])
    each = ((ee - bb + 1j * (eb + eb.mT)) / np.sqrt(variance[0] + variance[1]))[data.complete]
    return complex(each @ np.abs(each) / np.sqrt(8 * len(each)))


def _equations(data: Bandpowers, sharing: Array, free: Array) -> tuple[Array, Array, float]:
    """The score, Fisher matrix and χ² at the `free` angles."""
    residual, covariance = derotated_eb(data, sharing @ free)
    b, i, j = np.nonzero(data.complete)
    ee, bb, _ = blocks(derotate(data.matrix, sharing @ free))
    slope = 2 * (ee[b, i, j, None] * sharing[j] - bb[b, i, j, None] * sharing[i])
    weighted = scipy.linalg.cho_solve(scipy.linalg.cho_factor(covariance), np.c_[slope, residual])
    return slope.T @ weighted[:, -1], slope.T @ weighted[:, :-1], float(residual @ weighted[:, -1])


def fit_stacked(data: StackedEb, theory: Theory) -> AngleFit:
    """One angle from EB = ½ sin 4α (EE − BB), against the theory's spectra."""
    modes = (data.last + 1) ** 2 - data.first**2
    cosmic_variance = theory.scalar[:, data.last].prod(axis=0) / modes
    if np.median(data.sigma / np.sqrt(cosmic_variance)) < _SMALLEST_ERROR:
        raise InputError("the errors of EB are far below cosmic variance. Is it C_ℓ in µK²?")
    template, eb = data.template(theory) / data.sigma, data.cl / data.sigma
    amplitude, sigma = template @ eb / (template @ template), (template @ template) ** -0.5
    if abs(amplitude) >= 0.5:
        fit = failed_fit("stacked", ("stack",), Flag.UNCONSTRAINED)
        return fit.noting("No rotation gives this much EB. Is it C_ℓ in µK²?")
    angle = np.arcsin([2 * amplitude]) / 4
    covariance = (sigma / (2 * np.cos(4 * angle)))[None] ** 2
    chi2 = float(((eb - amplitude * template) ** 2).sum())
    fit = AngleFit("stacked", ("stack",), angle, covariance, chi2, len(eb) - 1, angle[None])
    return fit.checked(True)
