"""Beam-deconvolved bins, as `matrix` and `robust` use them."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mpipol.arrays import Array, diagonal, diagonal_matrix, outer
from mpipol.errors import InputError
from mpipol.instrument.cross_spectra import Spectra
from mpipol.sphere.spectra import Coverage

MODES_PER_CHANNEL = 4  # that a bin needs for its observed matrices to serve as weights
_STEEPEST_BEAM = 2.0  # a channel leaves a bin across which its beam falls by more than this
_FAINTEST_BEAM = 1e-8


@dataclass(frozen=True, eq=False)
class Bins:
    """Binned spectra, each channel divided by its own rms, which no rotation changes.

    A channel that is left out of a bin has unit EE and BB there and nothing else, so it adds
    nothing to any sum.
    """

    edges: Array  # [bin, 2]: the first ℓ, and one past the last
    matrix: Array  # [bin, 2N, 2N]
    gain: Array  # [bin, N]: what 1 µK_CMB is in these units; 0 where a channel is left out
    noise: Array  # [bin, 2N]: the channel table's white noise
    coverage: Coverage

    @property
    def full_sky_modes(self) -> Array:
        return np.diff(self.edges**2, axis=1)[:, 0].astype(float)

    @property
    def modes(self) -> Array:
        return self.full_sky_modes * self.coverage.noise

    @property
    def channel_count(self) -> Array:
        return (self.gain > 0).sum(axis=1)


def deconvolved_bins(spectra: Spectra, edges: Array, fewest_frequencies: int = 1) -> Bins:
    """Average with weights 2ℓ+1, skipping bins in which too few frequencies are left."""
    frequency = spectra.instrument.column("frequency_ghz")
    kept, matrices, noise = [], [], []
    for low, high in pairwise(edges):
        beam = spectra.beams[low:high]
        live = beam.min(axis=0) > np.maximum(beam.max(axis=0) / _STEEPEST_BEAM, _FAINTEST_BEAM)
        if len(set(frequency[live])) < fewest_frequencies:
            continue
        inverse = np.tile(live / np.where(live, beam, 1), 2)
        inverse *= np.sqrt((2 * np.arange(low, high) + 1) / (high**2 - low**2))[:, None]
        kept.append((low, high))
        matrices.append(np.einsum("li,lij,lj->ij", inverse, spectra.cl[low:high], inverse))
        noise.append((inverse**2).sum(axis=0))
    if not kept:
        raise InputError("the beams fall too steeply across every bin: use more bins.")

    matrix, noise_cl = np.array(matrices), np.array(noise) * spectra.noise_cl
    variance = diagonal(matrix).reshape(len(kept), 2, -1).mean(axis=1)
    gain = np.divide(1, np.sqrt(variance), out=np.zeros_like(variance), where=variance > 0)
    gains = np.tile(gain, 2)
    matrix = matrix * outer(gains) + diagonal_matrix(1.0 * (gains == 0))
    return Bins(np.array(kept), matrix, gain, noise_cl * gains**2, spectra.coverage)
