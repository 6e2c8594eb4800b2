"""Frequency channels: the one description that simulation and analysis share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from mpipol.arrays import Array
from mpipol.errors import InputError, suggestion
from mpipol.sphere.harmonics import gaussian_beam
from mpipol.units import ARCMIN, rj_per_cmb

_BANDPASS_NODES = 48


@dataclass(frozen=True, eq=False)
class Bandpass:
    """A band, as made by `Bandpass.top_hat` or `Bandpass.tabulated`.

    It is a quadrature: a map in µK_CMB is Σ weight × (emission in µK_RJ at each node).
    """

    frequency_ghz: Array
    weight: Array

    def __post_init__(self) -> None:
        if abs(self.weight @ rj_per_cmb(np.asarray(self.frequency_ghz)) - 1) > 1e-6:
            raise InputError("make a band with Bandpass.tabulated(frequency_ghz, response).")

    @classmethod
    def of_response(cls, frequency_ghz: Array, response: Array) -> "Bandpass":
        """From nodes and their shares of the response to uniform spectral radiance."""
        weight = response * frequency_ghz**2
        return cls(frequency_ghz, weight / (weight @ rj_per_cmb(frequency_ghz)))

    @classmethod
    def top_hat(cls, centre_ghz: float, fractional_width: float) -> "Bandpass":
        """A flat response; a width of 0 is a single frequency."""
        nodes, weights = np.polynomial.legendre.leggauss(6 if fractional_width else 1)
        return cls.of_response(centre_ghz * (1 + 0.5 * fractional_width * nodes), weights)

    @classmethod
    def tabulated(cls, frequency_ghz: Array, response: Array) -> "Bandpass":
        """From a table at rising frequencies. A long one is shared out among fewer nodes."""
        share = response * _widths(frequency_ghz)
        if len(share) > _BANDPASS_NODES:
            # Nodes crowd where the response is, and still reach the table's faint wings.
            density = np.cumsum(np.abs(share) ** (1 / 3))
            picks = np.searchsorted(density, np.linspace(0, density[-1], _BANDPASS_NODES))
            nodes = frequency_ghz[np.unique(picks.clip(max=len(share) - 1))]
            hats = np.array([np.interp(frequency_ghz, nodes, row) for row in np.eye(len(nodes))])
            frequency_ghz, share = nodes, hats @ share
        return cls.of_response(frequency_ghz, share)

    def table(self) -> tuple[Array, Array]:
        """Frequencies and responses from which `tabulated` makes this band again."""
        nodes, weight = self.frequency_ghz, self.weight
        if len(nodes) == 1:
            return nodes * [1, 1.001], np.array([1.0, 0.0])
        return nodes, weight / nodes**2 / _widths(nodes)


def _widths(nodes: Array) -> Array:
    """The trapezoidal rule's weights."""
    return np.diff(np.r_[nodes[0], (nodes[1:] + nodes[:-1]) / 2, nodes[-1]])


@dataclass(frozen=True, eq=False)
class Channel:
    """One row of a channel table. NaN stands for a figure that was not given."""

    name: str
    frequency_ghz: float
    fwhm_arcmin: float = 0.0
    depth_uk_arcmin: float = math.nan  # white noise in each of Q and U
    telescope: str = ""
    angle_sigma_arcmin: float = 0.0  # dispersion of the simulated angle; also its requirement
    group: str = ""  # channels of one group share an angle
    prior_arcmin: float = 0.0
    prior_sigma_arcmin: float = math.nan
    beam: Array | None = None  # b_ℓ from ℓ = 0, in place of the Gaussian
    bandpass: Bandpass | None = None
    map: Path | None = None
    unit: str = ""
    convention: str = ""  # like `unit`, of the file `map`: arrays are always µK_CMB and COSMO
    pixel_window: bool = True  # whether the map's pixels average the sky, as a mapmaker's do

    def __post_init__(self) -> None:
        if self.convention not in ("", "COSMO", "IAU"):
            raise InputError(f"channel {self.name}: the convention must be 'COSMO' or 'IAU'.")

    @cached_property
    def band(self) -> Bandpass:
        return self.bandpass or Bandpass.top_hat(self.frequency_ghz, 0.0)

    def transfer(self, lmax: int) -> Array:
        """The beam's b_ℓ [ℓ]."""
        if self.beam is None:
            return gaussian_beam(self.fwhm_arcmin * ARCMIN, lmax)
        if len(self.beam) <= lmax:
            raise InputError(
                f"channel {self.name}: its beam table ends at ℓ = {len(self.beam) - 1}, "
                f"and ℓ = {lmax} is needed. Extend the table or lower lmax."
            )
        return np.asarray(self.beam[: lmax + 1], float)


@dataclass(frozen=True, eq=False)
class Instrument:
    """The channels of an experiment, and the files that described them."""

    channels: Sequence[Channel]
    sources: tuple[Path, ...] = ()

    def __len__(self) -> int:
        return len(self.channels)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(channel.name for channel in self.channels)

    def column(self, field: str) -> Array:
        """One field of every channel [channel]."""
        return np.array([getattr(channel, field) for channel in self.channels])

    @property
    def noise_cl(self) -> Array:
        """White noise power [channel] in µK² sr."""
        return (self.column("depth_uk_arcmin") * ARCMIN) ** 2

    @property
    def distinct_frequencies(self) -> int:
        return len(set(self.column("frequency_ghz")))

    @property
    def ends(self) -> list[int]:
        """The channels of the lowest and the highest frequency."""
        frequency = self.column("frequency_ghz")
        return [int(frequency.argmin()), int(frequency.argmax())]

    def beams(self, lmax: int) -> Array:
        """b_ℓ [ℓ, channel]."""
        return np.stack([channel.transfer(lmax) for channel in self.channels], axis=1)

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """All bandpass nodes [node] in GHz, and the weights [channel, node] that sum them."""
        bands = [channel.band for channel in self.channels]
        owner = np.concatenate([np.full(len(band.weight), i) for i, band in enumerate(bands)])
        weights = np.concatenate([band.weight for band in bands])
        nodes = np.concatenate([band.frequency_ghz for band in bands])
        return nodes, (owner == np.arange(len(bands))[:, None]) * weights

    def sharing(self, common: bool = False) -> Array:
        """Ones [channel, angle] that say which of the free angles each channel has."""
        keys = [0 if common else channel.group or i for i, channel in enumerate(self.channels)]
        return np.array([[key == free for free in dict.fromkeys(keys)] for key in keys], float)

    def select(self, names: Sequence[str] | None) -> list[int]:
        """Indices of the channels that `names` gives by channel or by telescope; None is all."""
        known = [*self.names, *filter(None, self.column("telescope"))]
        for name in names or ():
            if name not in known:
                raise InputError(f"no channel or telescope '{name}'. {suggestion(name, known)}")
        wanted = set(self.names if names is None else names)
        return [i for i, each in enumerate(self.channels) if wanted & {each.name, each.telescope}]

    def subset(self, indices: Sequence[int]) -> "Instrument":
        return Instrument([self.channels[i] for i in indices], self.sources)

    def require(self, field: str, purpose: str) -> None:
        """Refuse an instrument that lacks a column which `purpose` needs."""
        for channel in self.channels:
            value = getattr(channel, field)
            if value is None or value != value:
                where = f"{self.sources[0]}: " if self.sources else ""
                raise InputError(f"{where}channel {channel.name} has no {field}: {purpose}.")
