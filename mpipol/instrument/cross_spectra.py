"""All auto- and cross-spectra of a set of channels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpipol.arrays import Array
from mpipol.instrument.channels import Instrument
from mpipol.sphere.harmonics import lmax_of, multipole
from mpipol.sphere.spectra import Coverage


@dataclass(frozen=True, eq=False)
class Spectra:
    """Observed spectra `cl` [ℓ, 2N, 2N] in µK², with their noise, and `beams` [ℓ, N] still in."""

    cl: Array
    beams: Array
    instrument: Instrument
    coverage: Coverage

    @property
    def lmax(self) -> int:
        return len(self.cl) - 1

    @property
    def noise_cl(self) -> Array:
        """The white noise [2N] in `cl`, as the channel table states it."""
        return np.tile(self.instrument.noise_cl, 2) * self.coverage.noise_level

    def subset(self, indices: Sequence[int]) -> "Spectra":
        if len(indices) == len(self.instrument):
            return self
        fields = np.r_[indices, np.add(indices, len(self.instrument))]
        cl, instrument = self.cl[:, fields[:, None], fields], self.instrument.subset(indices)
        return replace(self, cl=cl, beams=self.beams[:, indices], instrument=instrument)


def cross_spectra(
    modes: Array, instrument: Instrument, beams: Array, coverage: Coverage
) -> Spectra:
    """Spectra of the weighted maps' `modes` [2, channel, mode], accumulated in float64."""
    fields = modes.reshape(-1, modes.shape[-1])
    cl = np.zeros((lmax_of(modes) + 1, len(fields), len(fields)))
    for ell in range(2, len(cl)):
        block = fields[:, multipole(ell)].astype(float)
        cl[ell] = block @ block.T / ((2 * ell + 1) * coverage.mean_square)
    return Spectra(cl, beams[: len(cl)], instrument, coverage)
