"""Spectral energy distributions of synchrotron and dust (the paper's eq. 5.1).

`indices` is [..., 3]: β_s, β_d and T_d in K.
"""

from collections.abc import Callable

import numpy as np

from mpipol.arrays import Array
from mpipol.instrument.channels import Channel, Instrument
from mpipol.units import KELVIN_PER_GHZ

# One foreground as a channel's bandpass sees it, before the beam: modes [2, mode] in µK_CMB.
# A function, so that only one channel's modes need be in memory.
Component = Callable[[Channel], Array]
PIVOT_GHZ = 150.0
COMPONENTS = ("cmb", "synchrotron", "dust")
INDEX_NAMES = ("beta_s", "beta_d", "T_d")
PRIOR_MEAN = np.array([-3.1, 1.56, 21.0])
PRIOR_SIGMA = np.array([0.3, 0.1, 3.0])
COMPONENT_OF_INDEX = np.array([1, 2, 2])  # the column of the mixing matrix that each index moves
_COLDEST_DUST = 2.0  # K; keeps a stray step of a fit inside the model's domain


def synchrotron(frequency_ghz: Array, beta: Array, pivot_ghz: float = PIVOT_GHZ) -> Array:
    """A power law in RJ temperature, 1 at the pivot."""
    return (frequency_ghz / pivot_ghz) ** beta


def dust(
    frequency_ghz: Array, beta: Array, temperature: Array, pivot_ghz: float = PIVOT_GHZ
) -> Array:
    """A modified black body in RJ temperature, 1 at the pivot."""
    x = KELVIN_PER_GHZ / np.maximum(temperature, _COLDEST_DUST)
    planck = np.expm1(x * pivot_ghz) / np.expm1(x * frequency_ghz)
    return (frequency_ghz / pivot_ghz) ** (beta + 1) * planck


def mixing(instrument: Instrument, indices: Array) -> Array:
    """µK_CMB [..., channel, 3] for 1 µK_CMB of CMB, and 1 µK_RJ of synchrotron and of dust."""
    nodes, weights = instrument.quadrature
    matrix = np.ones((*indices.shape[:-1], len(weights), 3))
    matrix[..., 1] = synchrotron(nodes, indices[..., 0:1]) @ weights.T
    matrix[..., 2] = dust(nodes, indices[..., 1:2], indices[..., 2:3]) @ weights.T
    return matrix


def mixing_derivatives(instrument: Instrument, indices: Array) -> Array:
    """For each index, the derivative [..., channel, 3] of the one column that it moves."""
    nodes, weights = instrument.quadrature
    temperature = np.maximum(indices[..., 2:3], _COLDEST_DUST)
    x, x_pivot = KELVIN_PER_GHZ * nodes / temperature, KELVIN_PER_GHZ * PIVOT_GHZ / temperature
    warming = (x_pivot / np.expm1(-x_pivot) - x / np.expm1(-x)) / temperature
    emission = dust(nodes, indices[..., 1:2], temperature)
    log = np.log(nodes / PIVOT_GHZ)
    columns = [synchrotron(nodes, indices[..., 0:1]) * log, emission * log, emission * warming]
    return weights @ np.stack(columns, axis=-1)
