"""Bandpowers from the QML forms, with their covariance and windows."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from mpipol.arrays import Array
from mpipol.bmodes.qml import LMIN, Qml

_NARROW_EDGES = (2, 4, 6, 8, 10, 13)  # across the reionization bump
_WIDTH = 8


@dataclass(frozen=True, eq=False)
class Bands:
    """Mean C_ℓ in µK², free of beam and noise, in bands where it has the fiducial shape."""

    edges: Array  # [band + 1]
    estimator: Array  # [3 band, 3ℓ]: takes the forms, less their noise bias, to the bandpowers
    covariance: Array  # [3, band, 3, band], on the fiducial sky
    windows: Array  # [3, band, 3, ℓ], from ℓ = 0: the bandpowers' mean is windows · C_ℓ

    @property
    def ell(self) -> Array:
        return (self.edges[:-1] + self.edges[1:] - 1) / 2

    def powers(self, debiased_forms: Array) -> Array:
        """EE, BB and EB [..., 3, band]."""
        return (debiased_forms @ self.estimator.T).reshape(*debiased_forms.shape[:-1], 3, -1)


def band_edges(lmax: int, sky_fraction: float, width: int | None = None) -> Array:
    """Bands of `width` multipoles; by default narrow at low ℓ, and wider on a small patch."""
    starts = [*_NARROW_EDGES, *range(_NARROW_EDGES[-1] + _WIDTH, lmax, _WIDTH)]
    if width is None and sky_fraction < 0.3:
        width = math.ceil(5 / math.sqrt(sky_fraction))
    if width is not None:
        starts = list(range(LMIN, lmax + 1, width))
    last = lmax + 1 - (width or 2) // 2
    return np.array([LMIN, *(start for start in starts[1:] if start < last), lmax + 1])


def make_bands(qml: Qml, edges: Array) -> Bands:
    ell = np.arange(LMIN, qml.lmax + 1)
    inside = (edges[:-1, None] <= ell) & (ell < edges[1:, None])
    shapes = [*qml.fiducial, np.sqrt(qml.fiducial.prod(axis=0))]
    seen = (qml.beam**2 / qml.scale).ravel()  # from the sky's C_ℓ to the estimator's units
    slopes = seen * scipy.linalg.block_diag(
        *(inside * shape * (inside.sum(axis=1) / (inside @ shape))[:, None] for shape in shapes)
    )
    covariance = np.linalg.inv(slopes @ qml.fisher @ slopes.T)
    estimator, bands = covariance @ slopes, len(edges) - 1
    windows = (estimator @ qml.fisher * seen).reshape(3, bands, 3, -1)
    windows = np.pad(windows, [(0, 0)] * 3 + [(LMIN, 0)])
    return Bands(edges, estimator, covariance.reshape(3, bands, 3, bands), windows)
