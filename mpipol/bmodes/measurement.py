"""From one cleaned map to its bandpowers, r and r_robust."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mpipol.arrays import Array, outer
from mpipol.bmodes import checks
from mpipol.bmodes.bands import Bands, Scatter
from mpipol.bmodes.estimator import Estimator, Options, squares
from mpipol.bmodes.fields import Fields
from mpipol.bmodes.filters import LOW_LMAX
from mpipol.bmodes.flags import TensorFlag
from mpipol.bmodes.patch import Patch
from mpipol.bmodes.qml import FIRST, LMIN
from mpipol.bmodes.residuals import Clusters, Residuals
from mpipol.bmodes.robust import robust_forms, variance_ratio
from mpipol.bmodes.tensor import NO_FIT, Forms, TensorFit, fit_r
from mpipol.errors import InputError
from mpipol.separation.solution import Cleaned, Separation
from mpipol.sky.cmb import Theory, cmb_theory
from mpipol.sphere.harmonics import per_mode
from mpipol.streams import stream

_LEAST_POWER = 0.5  # of a low mode at negative r, over that at r = 0
_REDDEST = 3
_DISAGREEMENT = 3.5  # between r and r_robust, in σ, beyond which the model is rejected


@dataclass(frozen=True, eq=False)
class _Noise:
    """The noise of a cleaned map."""

    bias: Array  # [3, ℓ]: what is taken off its squares
    bb: Array  # [ℓ]: the smooth mean of its BB squares
    differences: Array | None = None  # [difference, mode]: the splits' B pseudo-modes
    doubt: float = 0.0  # as in `Fields`

    @classmethod
    def stated(cls, noise_cl: Array, estimator: Estimator) -> "_Noise":
        return cls(bias := estimator.noise(noise_cl), bias[1])

    @classmethod
    def of(cls, fields: Fields, noise_cl: Array, estimator: Estimator) -> "_Noise":
        if fields.differences is None or fields.amplitudes.differences is None:
            return cls.stated(noise_cl, estimator)
        weights = fields.unmixing[0]
        e = estimator.filter.of_modes(
            np.tensordot(weights, fields.amplitudes.differences, (0, 1)), 0
        )
        bias = squares(np.stack([e, b := weights @ fields.differences], axis=1)).sum(axis=0)
        return cls(bias, weights @ fields.noise @ weights, b, fields.doubt)


@dataclass(frozen=True, eq=False)
class BModes:
    """Bandpowers are C_ℓ in µK², free of the beam and of every bias that is known."""

    edges: Array  # [band + 1]: a band holds edges[i] ≤ ℓ < edges[i+1]
    windows: Array  # [3, band, 3, ℓ] of EE, BB and EB: their mean is windows · C_ℓ
    ee: Array  # [band]
    bb: Array  # of the cleaned map, so assuming the foreground model
    eb: Array
    covariance: Array  # [3, band, 3, band]
    bb_robust: Array  # with the foregrounds left free
    bb_robust_covariance: Array  # [band, band]
    robust: TensorFit  # r with the foregrounds left free
    robust_flags: TensorFlag
    model: TensorFit  # r assuming the foreground model
    flags: TensorFlag  # of `model` and `bb`

    @property
    def ell(self) -> Array:
        return (self.edges[:-1] + self.edges[1:] - 1) / 2

    @classmethod
    def failed(cls, estimator: Estimator) -> "BModes":
        """The right shapes, holding no numbers."""
        power, flag = estimator.shown.ell * np.nan, TensorFlag.NO_FIT
        plain = power, power, power, estimator.covariance * np.nan
        robust = power, outer(power), NO_FIT, flag
        return cls(estimator.shown.edges, estimator.windows, *plain, *robust, NO_FIT, flag)


def estimate_bmodes(
    separation: Separation,
    *,
    lmin: int = LMIN,
    lmax: int | None = None,
    lensing: float = 1.0,
    free_lensing: bool = False,
    theory: Theory | None = None,
    band_width: int | None = None,
    exact: bool = False,
) -> BModes:
    """Bandpowers of a separation's CMB, and r over `lmin` … `lmax`.

    `lensing` is the part of the `theory`'s lensing BB that is left in the maps; with `free_lensing`
    it is fitted. `exact` uses QML at every multipole, which takes 10 GB at nside 64.
    """
    plan, cleaned = separation.plan, separation.cleaned
    if plan is None or cleaned is None:
        raise InputError("B modes need a Separation that `mpipol.separate` returned.")
    options = Options(
        lmin=lmin,
        lmax=lmax,
        lensing=lensing,
        free_lensing=free_lensing,
        band_width=band_width,
        exact=exact,
    )
    estimator = Estimator(Patch.of(plan), theory or cmb_theory(2 * plan.resolution.lmax), options)
    return measure_bmodes(cleaned, Clusters(plan, estimator), 0)


def measure_bmodes(cleaned: Cleaned, clusters: Clusters, index: int) -> BModes:
    """`index` seeds the draws. A simulation's cases share it, which keeps their shift sharp."""
    estimator, instrument = clusters.estimator, clusters.plan.instrument
    fields = Fields.of(cleaned.amplitudes, clusters.plan, estimator)
    residuals = clusters.residuals(cleaned, fields, rng=stream(0, index, "residuals"))
    shown, fitted = (
        robust_forms(fields, estimator, bands, instrument, cleaned.angle_covariance)
        for bands in (estimator.shown, estimator.fitted)
    )
    forms = _band_forms(estimator, estimator.fitted, fitted.cmb, fitted.expected)
    robust = fit_r([forms], _lensing(estimator))
    if np.isfinite(robust.r):
        cmb = _cmb(estimator, estimator.fitted, max(robust.r, 0), max(robust.lensing, 0))
        excess = variance_ratio(fitted, estimator.fitted, cmb, forms.tensor)
        robust = fit_r([forms], _lensing(estimator), excess)

    noisy = TensorFlag.NOISE_REJECTED * checks.noise_is_rejected(fields, estimator.fitted)
    modes = _pseudo_modes(cleaned, fields, residuals, clusters)
    noise = _Noise.of(fields, residuals.noise_cl, estimator)
    plain = _measure(modes, noise, residuals, estimator, TensorFlag(noisy))
    apart = abs(plain.model.r - robust.r) > _DISAGREEMENT * max(robust.sigma, plain.model.sigma)
    rejected = apart or checks.model_is_rejected(cleaned, fields, clusters)
    flags = TensorFlag.MODEL_REJECTED * rejected | TensorFlag.NOT_CONVERGED * (
        not cleaned.converged
    )
    return replace(
        plain,
        bb_robust=_robust_bandpowers(estimator, shown.cmb),
        bb_robust_covariance=_bb_covariance(estimator, shown.steady),
        robust=robust,
        robust_flags=TensorFlag(noisy | TensorFlag.NO_FIT * math.isnan(robust.r)),
        flags=TensorFlag(plain.flags | flags),
    )


def measure_map(cmb: Array, noise_cl: Array, estimator: Estimator, flags: TensorFlag) -> BModes:
    """All that a map [2, pixel] with no residuals gives by itself. The robust figures are NaN."""
    residuals = replace(Residuals.none(noise_cl, estimator), aliased=estimator.impurity)
    modes, noise = estimator.filter.of_maps(cmb[None])[0], _Noise.stated(noise_cl, estimator)
    found = _measure(modes, noise, residuals, estimator, flags)
    return replace(found, robust_flags=TensorFlag.OLD_FILE)


def _pseudo_modes(
    cleaned: Cleaned, fields: Fields, residuals: Residuals, clusters: Clusters
) -> Array:
    """Of the cleaned map [2, mode]. Its CMB is filtered as modes, so no E aliases into B."""
    weights, chosen = fields.unmixing[0], clusters.estimator.filter
    pooled = np.tensordot(weights, fields.amplitudes.modes, 1)
    modes = np.array([chosen.of_modes(pooled[None], 0)[0], weights @ fields.b])
    if len(cleaned.indices) > 1:
        steps = cleaned.cmb - residuals.offset - clusters.patch.spread(clusters.maps(pooled))
        modes += chosen.of_maps(steps[None])[0]
    return modes


def _measure(
    modes: Array, noise: _Noise, residuals: Residuals, estimator: Estimator, flags: TensorFlag
) -> BModes:
    aliased = residuals.aliased + np.zeros_like(noise.bias)
    debiased = squares(modes) - noise.bias - residuals.mean - aliased

    def scatter(bands: Bands) -> Scatter:
        extra = residuals.covariance(bands) + outer(bands.bb(estimator.leak[1]))
        extra += np.diag(2 * bands.bb(aliased[1]) ** 2)
        return Scatter.of_one_map(
            bands.bb(noise.bb), bands.bb(residuals.mean[1]), extra, noise.doubt
        )

    parts, high = [], estimator.high
    if len(high):
        parts.append(_band_forms(estimator, high, high.bb(debiased[1]), scatter(high)))
    if estimator.low.start < estimator.low.stop and not (parts and _is_redder(noise, estimator)):
        low, axes = _low_forms(estimator, modes[1], noise, residuals)
        parts.append(low)
    fit = fit_r(parts, _lensing(estimator))
    if len(parts) == 2 and np.isfinite(fit.r):
        fit = fit_r(parts, _lensing(estimator), _overlap(estimator, parts, axes, fit))

    # The residuals widen the errors of BB. Those of EB, which go as the root of BB's, follow.
    bb = _bb_covariance(estimator, scatter(estimator.shown))
    widening = np.sqrt(np.diag(bb) / np.diag(estimator.covariance[1, :, 1]))
    covariance = estimator.covariance.copy()
    covariance[2, :, 2] *= outer(np.sqrt(np.maximum(widening, noise.differences is None)))
    covariance[1, :, 1] = bb
    ee, power, eb = estimator.bandpowers(debiased - estimator.leak)
    flags |= TensorFlag.NO_FIT * math.isnan(fit.r)
    found = replace(BModes.failed(estimator), ee=ee, bb=power, eb=eb, covariance=covariance)
    return replace(found, model=fit, flags=flags)


def _is_redder(noise: _Noise, estimator: Estimator) -> bool:
    """Whether the splits show unstated 1/f noise, which spoils the low modes' covariance."""
    ratio = noise.bb[LMIN:] / estimator.noise(estimator.patch.noise_cl)[1, LMIN:]
    return noise.differences is not None and ratio[: LOW_LMAX - 1].mean() > _REDDEST * np.median(
        ratio
    )


def _lensing(estimator: Estimator) -> float | None:
    return None if estimator.options.free_lensing else estimator.options.lensing


def _cmb(estimator: Estimator, bands: Bands, r: Array | float, lensing: float) -> Array:
    """The CMB's part [..., band] of the BB forms, for r [...]."""
    known = estimator.scalar[1] + estimator.leak[1] + lensing * estimator.lensing[1]
    return bands.bb(known) + np.multiply.outer(r, bands.bb(estimator.tensor[1]))


def _band_forms(estimator: Estimator, bands: Bands, cmb: Array, scatter: Scatter) -> Forms:
    return Forms(
        cmb - _cmb(estimator, bands, 0.0, 0.0),
        bands.bb(estimator.tensor[1]),
        bands.bb(estimator.lensing[1]),
        lambda r, lensing: bands.covariance(_cmb(estimator, bands, r.clip(0), lensing), scatter),
    )


def _low_forms(
    estimator: Estimator, b: Array, noise: _Noise, residuals: Residuals
) -> tuple[Forms, Array]:
    """The squares of the low modes' combinations that are independent at every r; and those."""
    chosen, typical = estimator.low, estimator.noise(estimator.patch.noise_cl)[1]
    scale = per_mode(np.sqrt(noise.bb / np.where(typical > 0, typical, 1)))[FIRST:][
        : len(residuals.low)
    ]
    if noise.differences is not None:  # chance changes with ℓ would spoil what a cut sky cancels
        scale = np.full_like(scale, np.sqrt(np.mean(scale**2)))
    scalar, lensing, tensor = estimator.low_sky[:, chosen, chosen]
    rest = scalar + (estimator.low_noise * outer(scale) + residuals.low)[chosen, chosen]
    total = rest + estimator.options.lensing * lensing
    size = np.sqrt(np.diag(total))
    values, vectors = np.linalg.eigh(total / outer(size))
    measured = values > 1e-5 * values.max()  # a cut sky has fewer modes
    whiten = vectors[:, measured] / np.sqrt(values[measured]) / size[:, None]
    tensor, axes = np.linalg.eigh(whiten.T @ tensor @ whiten)
    whiten = whiten @ axes
    own = (estimator.low_noise * outer(scale))[chosen, chosen]
    rest, lensing, own = (((each @ whiten) * whiten).sum(axis=0) for each in (rest, lensing, own))

    def variance(r: Array, amplitude: float) -> Array:
        base = rest + amplitude * lensing
        return (
            2 * np.maximum(base + r[:, None] * tensor, _LEAST_POWER * base) ** 2
            + 2 * noise.doubt * own**2
        )

    # That covariance sets the weights. The residuals' own mean comes from the draws.
    drawn, fixed = (
        each[:, FIRST:][:, chosen] @ whiten for each in (residuals.draws[:, 1], residuals.templates)
    )
    mean = (drawn**2).sum(axis=0) / max(1, len(drawn)) + (fixed**2).sum(axis=0)
    mean += rest - ((residuals.low[chosen, chosen] @ whiten) * whiten).sum(axis=0)
    if noise.differences is not None:
        mean += ((noise.differences[:, FIRST:][:, chosen] @ whiten) ** 2).sum(axis=0) - own
    return Forms((b[FIRST:][chosen] @ whiten) ** 2 - mean, tensor, lensing, variance), whiten


def _overlap(estimator: Estimator, parts: list[Forms], axes: Array, fit: TensorFit) -> float:
    """The variance of r over that of independent parts: on a small patch they share modes."""
    high, low = (part.weights(max(fit.r, 0), max(fit.lensing, 0)) for part in parts)
    draws = estimator.low_draws @ axes
    scores = np.array([np.tensordot(high, estimator.high_products, 1), draws * low @ draws.T])
    covariance = Bands.covariance_of(scores)
    correlation = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    information = np.array([high @ parts[0].tensor, low @ parts[1].tensor])
    return float(1 + 2 * correlation * np.sqrt(information.prod()) / information.sum())


def _robust_bandpowers(estimator: Estimator, forms: Array) -> Array:
    """BB [band]. The E modes that are in its forms are taken from the theory."""
    others = np.einsum("sbl,sl->sb", estimator.shown.weights, estimator.of_sky(estimator.fiducial))
    others[1] = forms - estimator.shown.bb(estimator.leak[1])
    return np.tensordot(estimator.unmix[1], others, 2)


def _bb_covariance(estimator: Estimator, scatter: Scatter) -> Array:
    bands, options, unmix = estimator.shown, estimator.options, estimator.unmix[1, :, 1]
    return (
        unmix
        @ bands.covariance(_cmb(estimator, bands, options.r, options.lensing), scatter)
        @ unmix.T
    )
