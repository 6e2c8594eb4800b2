"""The likelihood of the tensor-to-scalar ratio r.

Each multipole's BB form is a positive sum of squares whose mean is linear in r. It is taken as a
scaled χ² with its effective number of modes, which is exact on the full sky and keeps the long
tail of the few modes at low ℓ. The mask couples the multipoles, so the sum is rescaled to make its
curvature the inverse variance of its peak.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from mpipol.arrays import Array
from mpipol.bmodes.qml import LMIN, Qml
from mpipol.sky.cmb import Theory

_GRID = np.geomspace(1e-9, 1e5, 3000)  # r, above its lowest allowed value


@dataclass(frozen=True)
class TensorFit:
    r: float  # the peak; it may be negative, so that its mean over simulations is unbiased
    low: float  # the 68% interval, where −2 ln L is within 1 of the peak
    high: float
    upper: float  # the 95% limit, for a flat prior on r ≥ 0

    @property
    def sigma(self) -> float:
        return (self.high - self.low) / 2


def fit_r(qml: Qml, forms: Array, noise_bias: Array, theory: Theory) -> TensorFit:
    """r from one map's `forms` [3ℓ], with the lensing amplitude held at the theory's."""
    count = len(qml.beam)
    bb = slice(count, 2 * count)
    spectra = [each[:, LMIN : qml.lmax + 1] for each in (theory.scalar, theory.tensor)]
    spectra.append(qml.fiducial)
    lensing, tensor, fiducial = (qml.response(cl * qml.beam**2)[bb] for cl in spectra)
    observed, base, fiducial = forms[bb], lensing + noise_bias[bb], fiducial + noise_bias[bb]
    covariance = qml.fisher[bb, bb]
    weights = tensor / covariance.sum(axis=1)
    modes = 2 * fiducial**2 / covariance.sum(axis=1)
    modes *= (weights @ tensor) / (weights @ covariance @ weights)

    def cost(r: Array | float) -> Array:
        mean = base + np.multiply.outer(r, tensor)
        return (observed / mean + np.log(mean)) @ modes

    def slope(r: float) -> float:
        mean = base + r * tensor
        return float(modes @ (tensor * (mean - observed) / mean**2))

    grid = _GRID - np.min(base / tensor)
    costs = cost(grid)
    best = int(np.argmin(costs))  # 0 if the forms are NaN
    if not 0 < best < len(grid) - 1:
        return TensorFit(*[np.nan] * 4)
    peak = scipy.optimize.brentq(slope, grid[best - 1], grid[best + 1], xtol=1e-14)
    level = cost(peak) + 1
    crossing = partial(scipy.optimize.brentq, lambda r: cost(r) - level, peak, xtol=1e-12)
    low, high = (crossing(end) if cost(end) > level else end for end in (grid[0], grid[-1]))
    positive = np.union1d(np.r_[0, _GRID], np.maximum(np.linspace(low, high, 50), 0))
    costs = cost(positive)
    density = np.exp(-0.5 * (costs - costs.min()))
    area = scipy.integrate.cumulative_trapezoid(density, positive, initial=0)
    return TensorFit(peak, low, high, float(np.interp(0.95 * area[-1], area, positive)))
