"""A separation's six fields through the filter: their squares, and those of their noise."""

from dataclasses import dataclass

import numpy as np

from mpipol.arrays import Array
from mpipol.bmodes.bands import Bands
from mpipol.bmodes.estimator import Estimator
from mpipol.separation.amplitudes import Amplitudes, expanded_seds
from mpipol.separation.geometry import Plan
from mpipol.sky import seds
from mpipol.sphere.harmonics import multipole


@dataclass(frozen=True, eq=False)
class Fields:
    amplitudes: Amplitudes
    seds: Array  # [field, 6]: what a unit of each of the six SEDs is in the fields
    unmixing: Array  # [3, field]: the weights that give the CMB, synchrotron and dust
    b: Array  # [field, mode]: their B pseudo-modes
    bb: Array  # [ℓ, field, field]: the squares of those
    noise: Array  # [ℓ, field, field]: what the noise adds to them
    ee: Array  # as `bb`, of the fields turned by 45°, which makes their E modes B modes
    turned: Array  # [3, mode]: the B pseudo-modes of CMB, synchrotron and dust, turned by 45°
    turned_bb: Array  # [ℓ, 3, 3]: their squares, which measure EE, without the noise

    @classmethod
    def of(cls, amplitudes: Amplitudes, plan: Plan, estimator: Estimator) -> "Fields":
        projection, modes = amplitudes.projection, amplitudes.modes
        matrix = projection @ expanded_seds(plan.instrument, amplitudes.indices)
        unmixing = np.linalg.pinv(matrix[:, :3])
        both = np.concatenate([modes, turn(modes)])
        b, e = np.split(estimator.filter.of_modes(both, 1).astype(float), 2)
        noise = estimator.noise(projection * plan.noise_cl[:, None] @ projection.T)[1]
        bb, ee = products_by_ell(b), products_by_ell(e)
        turned_bb = unmixing @ (ee - noise) @ unmixing.T
        return cls(amplitudes, matrix, unmixing, b, bb, noise, ee, unmixing @ e, turned_bb)

    def foreground_power(self, bands: Bands) -> Array:
        """About the forms [band, 5] of the foregrounds' five SEDs, were the indices 1σ off.

        They are taken from the E modes, so that nothing made of them correlates with the B modes.
        """
        power, noise = (
            np.einsum("bii->bi", bands.bb(each))[:, 1:]
            for each in (self.turned_bb, self.unmixing @ self.noise @ self.unmixing.T)
        )
        error = noise * np.sqrt(np.diag(bands.coupling[2]))[:, None]
        power = 0.75 * np.maximum(power, error)  # the mean of EE and BB, which is half as large
        return np.c_[power, power[:, seds.COMPONENT_OF_INDEX - 1] * seds.PRIOR_SIGMA**2]


def products_by_ell(modes: Array) -> Array:
    """Σ_m [ℓ, i, j] of the products of `modes` [i, mode]."""
    blocks = (modes[:, multipole(ell)] for ell in range(int(np.sqrt(modes.shape[1]))))
    return np.array([block @ block.T for block in blocks])


def turn(fields: Array) -> Array:
    """Maps or modes [..., 2, n] turned by 45°."""
    return np.stack([-fields[..., 1, :], fields[..., 0, :]], axis=-2)
