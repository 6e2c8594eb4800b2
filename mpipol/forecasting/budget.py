"""From a budget on the shift in r to the accuracy that each angle needs."""

import numpy as np

from mpipol.arrays import Array, outer
from mpipol.instrument.channels import Instrument
from mpipol.units import DEGREE

LOOSEST = 5 * DEGREE  # beyond it, the shift is no longer quadratic in the angle


def correlation(instrument: Instrument, within_telescope: bool) -> Array:
    """Of the angles' errors [N, N]: 1 within a group, and if asked within a telescope."""
    sharing, telescope = instrument.sharing(), instrument.column("telescope")
    telescope = telescope[sharing.argmax(axis=0)[sharing.argmax(axis=1)]]  # a group has its first's
    same = (telescope[:, None] == telescope) & (telescope != "") & within_telescope
    return 1.0 * (same | (sharing @ sharing.T > 0))


def requirements(
    shift: Array, instrument: Instrument, budget: float, *, within_telescope: bool
) -> Array:
    """The rms errors [N] in radians whose mean shift is the `budget`, for Δr = αᵀ `shift` α.

    Each free angle, on its own, would cause the same shift.
    """
    sharing = instrument.sharing()
    shape = sharing @ np.diag(sharing.T @ shift @ sharing).clip(1e-30) ** -0.5
    spent = (shift * correlation(instrument, within_telescope) * outer(shape)).sum()
    return np.minimum(shape * np.sqrt(budget / max(spent, 1e-30)), LOOSEST)


def shift_moments(shift: Array, covariance: Array) -> tuple[float, float]:
    """The mean and the rms of αᵀ `shift` α, for Gaussian angles of this `covariance`."""
    product = shift @ covariance
    mean = float(np.trace(product))
    return mean, float(np.sqrt(mean**2 + 2 * np.trace(product @ product)))
