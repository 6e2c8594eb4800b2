"""Whether a user's maps can be in the unit that they claim, by their power against the sky's."""

import numpy as np

from mpipol.arrays import Array, diagonal
from mpipol.errors import InputError
from mpipol.instrument.cross_spectra import Spectra
from mpipol.sky import seds
from mpipol.sky.cmb import Theory
from mpipol.sphere.spectra import bin_average, bin_edges, blocks, merge_bins
from mpipol.units import ARCMIN, rj_per_cmb

_LOWEST_ELL = 10
_FAINTEST = 0.25  # of the power of the CMB and the stated noise
_BRIGHTEST = 100  # of that, plus the Galaxy's over the full sky
_GALAXY = np.array([[23.0, 353.0], [150.0, 25.0]])  # GHz, and D_ℓ in µK_RJ², of the two foregrounds
_NOISIEST = 3000.0  # µK·arcmin, for a channel whose depth is not given
_NOISE_FACTOR = 1.5  # in rms, between the noise that is seen and the table's, which earns a note


def check_amplitudes(spectra: Spectra, theory: Theory) -> list[str]:
    """Refuse maps that are too faint or too bright to be the sky. Returns notes on their noise."""
    instrument, lowest = spectra.instrument, min(_LOWEST_ELL, spectra.lmax // 2)
    fewest = 8 * (len(instrument) + 4) / spectra.coverage.noise
    edges = merge_bins(bin_edges(max(lowest, 2), spectra.lmax, 6), fewest)
    ee, bb, _ = blocks(bin_average(spectra.cl, edges))
    seen, squares = diagonal(ee + bb) / 2, spectra.beams**2
    stated = (
        diagonal(instrument.noise_spectra(spectra.lmax))
        * spectra.levels
        * spectra.coverage.noise_level
    )
    noise = bin_average(stated, edges)
    cmb = bin_average(theory.scalar[:, : spectra.lmax + 1].mean(axis=0)[:, None] * squares, edges)
    galaxy = bin_average(_galaxy(spectra) * squares, edges)

    # Splits measure their own noise, so only a far smaller one than the table's says anything.
    least = cmb + np.nan_to_num(noise) * (0.1 if instrument.has_splits else 0.5)
    most = cmb + galaxy + np.nan_to_num(noise, nan=(_NOISIEST * ARCMIN) ** 2 / _BRIGHTEST)
    faint, bright = np.median(seen / least, axis=0), np.median(seen / most, axis=0)
    if (wrong := (faint < _FAINTEST) | (bright > _BRIGHTEST)).any():
        first = int(wrong.argmax())
        factor = np.sqrt((seen / (cmb + np.nan_to_num(noise)))[-1, first])
        names = (
            "the maps"
            if wrong.all()
            else f"the maps of {', '.join(np.array(instrument.names)[wrong])}"
        )
        raise InputError(
            f"{names} are too {'faint' if faint[first] < _FAINTEST else 'bright'}: "
            f"{instrument.names[first]} has {factor:.2g} times the rms of the CMB and the stated "
            f"noise. {_likely(factor, instrument.channels[first].frequency_ghz)}"
        )

    # What the other channels cannot predict of one is at least its noise.
    if spectra.measured_noise is not None:
        found = (
            diagonal(bin_average(spectra.measured_noise, edges))
            .reshape(len(noise), 2, -1)
            .mean(axis=1)
        )
    elif len(instrument) > 4 and np.all(np.linalg.eigvalsh(ee + bb) > 0):
        found = 1 / diagonal(np.linalg.inv((ee + bb) / 2))
        found = np.minimum(found, noise * np.maximum((found / noise).min(), 1))
    else:
        return []
    ratio = np.sqrt(np.median(found / noise, axis=0))
    odd = np.abs(np.log(ratio)) > np.log(_NOISE_FACTOR)
    listed = ", ".join(
        f"{name} {x:.2g}"
        for name, x in zip(np.array(instrument.names)[odd], ratio[odd], strict=True)
    )
    return [
        f"Check the maps' unit and the depths. Their noise over the table's is: {listed}."
    ] * bool(odd.any())


def _galaxy(spectra: Spectra) -> Array:
    """About the power [ℓ, N] of the foregrounds over the full sky, in µK_CMB²."""
    (low, high), dl = _GALAXY
    pivots = np.r_[seds.synchrotron(low, seds.PRIOR_MEAN[0]), seds.dust(high, *seds.PRIOR_MEAN[1:])]
    power = (seds.mixing(spectra.instrument, seds.PRIOR_MEAN)[:, 1:] / pivots) ** 2 @ dl
    return 2 * np.pi / (np.arange(spectra.lmax + 1)[:, None] + 0.5) ** 2 * power


def _likely(factor: float, frequency_ghz: float) -> str:
    """The slip that best explains maps which are `factor` times too large."""
    rj = float(rj_per_cmb(np.array(frequency_ghz)))
    slips = {
        "in K, where µK is stated": 1e-6,
        "in mK where µK is stated, or in K where mK is": 1e-3,
        "in RJ temperature, where CMB is stated": rj,
        "in CMB temperature, where RJ is stated": 1 / rj,
        "in µK where mK is stated, or in mK where K is": 1e3,
        "in µK, where K is stated": 1e6,
    }
    best = min(slips, key=lambda slip: abs(np.log(factor / slips[slip])))
    if abs(np.log(factor / slips[best])) > np.log(10 if abs(np.log10(slips[best])) > 2 else 1.5):
        return "Check their unit, beam and depth."
    return f"Is the unit wrong? They look as if they were {best}."
