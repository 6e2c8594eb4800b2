"""Sums and differences of a channel's splits, as matrices that act on all the maps."""

import numpy as np
import scipy

from mpipol.arrays import Array
from mpipol.instrument.channels import Instrument


def averaging(instrument: Instrument) -> Array:
    """[channel, part]: each channel as the mean of its splits."""
    members = instrument.owner == np.arange(len(instrument))[:, None]
    return members / members.sum(axis=1, keepdims=True)


def differencing(instrument: Instrument) -> Array:
    """[difference, channel, part]: combinations that hold no sky.

    Their spectra add up to the noise of the channels, even if the splits differ in depth. A channel
    with fewer splits than another has zeros for its last differences.
    """
    counts = np.bincount(instrument.owner)
    matrix = np.zeros((counts.max() - 1, len(counts), counts.sum()))
    for i, count in enumerate(counts):
        if count > 1:
            contrasts = scipy.linalg.helmert(count) / np.sqrt(count * (count - 1))
            matrix[: count - 1, i, instrument.owner == i] = contrasts
    return matrix


def fewest_differences(instrument: Instrument) -> int:
    return int(np.bincount(instrument.owner).min()) - 1
