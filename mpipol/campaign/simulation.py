"""One simulation's sky and data, as plain functions of the set-up and the simulation's index."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpipol.arrays import Array
from mpipol.campaign.setup import Setup
from mpipol.harmonics import mode_count, rotate, to_maps, to_modes
from mpipol.observe import add_harmonic_noise, add_pixel_noise, convolve, draw_angles
from mpipol.sky.cmb import draw_cmb
from mpipol.spectra import Spectra, cross_spectra
from mpipol.streams import stream
from mpipol.units import ARCMIN


@dataclass(frozen=True, eq=False)
class Truth:
    index: int
    angles: Array  # [channel]
    cmb: Array  # [2, mode]


@dataclass(frozen=True, eq=False)
class Data:
    """What the analyses see. The modes [channel, 2, mode] end at the separation's band limit."""

    spectra: Spectra
    rotated: Array
    unrotated: Array  # the same sky and noise, had the angles been 0


def draw_truth(setup: Setup, index: int) -> Truth:
    params, drawn = setup.params, setup.params.miscalibration
    angles = draw_angles(
        setup.instrument,
        drawn.correlation,
        drawn.scale,
        drawn.uniform_arcmin * ARCMIN,
        rng=stream(params.seed, index, "angles"),
    )
    cl, beta = setup.theory.cl(params.sky.r), params.sky.birefringence_arcmin * ARCMIN
    return Truth(index, angles, draw_cmb(cl, beta, rng=stream(params.seed, index, "cmb")))


def channel_maps(setup: Setup, truth: Truth) -> Iterator[Array]:
    """Each channel's observed Q and U [2, pixel], NaN where unobserved."""
    for i, angle in enumerate(truth.angles):
        maps = _noisy_maps(setup, truth, i, rotate(_signal(setup, truth, i), angle))
        yield maps if setup.hits is None else np.where(setup.hits > 0, maps, np.nan)


def observe(setup: Setup, truth: Truth) -> Data:
    """Observe the sky one channel at a time, and keep only modes."""
    params, count = setup.params, len(setup.instrument)
    low_lmax = setup.plan.resolution.lmax if setup.plan else 0
    high, low = mode_count(params.spectra_lmax), mode_count(low_lmax)
    weighted = np.empty((2, count, high), np.float32)
    rotated, unrotated = np.empty((2, count, 2, low))
    for i, angle in enumerate(truth.angles):
        signal = _signal(setup, truth, i)
        modes = rotate(signal, angle)
        turn = signal - modes if setup.taper is not None else signal[:, :low] - modes[:, :low]
        if params.observation.level == "harmonic":
            rng = stream(params.seed, truth.index, "noise", i)
            add_harmonic_noise(modes, setup.instrument.noise_cl[i], rng=rng)
        else:
            maps = _noisy_maps(setup, truth, i, modes)
            if setup.weight is None:
                modes = to_modes(maps, max(params.spectra_lmax, low_lmax))
            else:
                weighted[:, i] = to_modes(maps * setup.weight, params.spectra_lmax)
                if setup.taper is not None:
                    maps *= setup.taper
                    turn = to_modes(to_maps(turn, params.observation.nside) * setup.taper, low_lmax)
                modes = to_modes(maps, low_lmax) if setup.plan else modes
            del maps  # or two channels' maps would be held at once
        if setup.weight is None:
            weighted[:, i] = modes[:, :high]
        rotated[i] = modes[:, :low]
        unrotated[i] = rotated[i] + turn
    spectra = cross_spectra(weighted, setup.instrument, setup.beams, setup.coverage)
    return Data(spectra, rotated, unrotated)


def _signal(setup: Setup, truth: Truth, channel: int) -> Array:
    return convolve(truth.cmb + setup.foregrounds[channel], setup.beams[:, channel])


def _noisy_maps(setup: Setup, truth: Truth, channel: int, modes: Array) -> Array:
    maps = to_maps(modes, setup.params.observation.nside)
    rng = stream(setup.params.seed, truth.index, "noise", channel)
    add_pixel_noise(maps, setup.instrument.noise_cl[channel], setup.hits, rng=rng)
    return maps
