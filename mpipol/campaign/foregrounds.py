"""The foregrounds of a campaign: made once, cached, and the same in every simulation."""

from importlib.metadata import version
from pathlib import Path

import numpy as np

from mpipol.arrays import Array
from mpipol.cache import cached, file_digest
from mpipol.campaign.params import Params, Sky
from mpipol.instrument.channels import Instrument
from mpipol.sky import galaxy, pysm
from mpipol.sky.standins import stand_ins
from mpipol.sphere.harmonics import mode_count


def foreground_modes(params: Params, instrument: Instrument, temperature: bool = False) -> Array:
    """Modes [channel, 2, mode] in µK_CMB before the beams, or [channel, 1, mode] of T."""
    sky, lmax, nside = params.sky, params.lmax, params.observation.nside
    shape = (len(instrument), 2 - temperature, mode_count(lmax))
    if sky.foregrounds == "none":
        return np.zeros(shape, np.float32)

    def compute() -> Array:
        if sky.uses_pysm:
            components = pysm.pysm(
                sky.foregrounds,
                instrument,
                lmax,
                seed=sky.seed,
                small_scales=sky.small_scales,
                temperature=temperature,
            )
        else:
            options = sky.model_dump(
                include={"seed", "varying_indices", "eb_correlation", "dust_misalignment_deg"}
            )
            components = galaxy.galaxy(lmax, **options, temperature=temperature)
        if sky.statistics != "original" and not temperature:
            components = stand_ins(components, sky.statistics, instrument, nside, sky.seed)
        modes = np.zeros(shape, np.float32)
        for total, channel in zip(modes, instrument.channels, strict=True):
            for component in components:
                total += component(channel)
        return modes

    key = (
        sky.model_dump(
            exclude={
                "r",
                "birefringence_arcmin",
                "birefringence_index",
                "lensing",
                "cosmology",
                "spectra",
            }
        ),
        (lmax, temperature),
        nside if sky.statistics.startswith("IG") else None,
        [each.tolist() for each in instrument.quadrature],
        [
            np.asarray(each.band.curve).tolist()
            for each in instrument.channels
            if "co" in sky.foregrounds
        ],
        [file_digest(path) for path in template_files(params)],
        [version(package) for package in ("numpy", "ducc0", "pysm3")],
    )
    return cached("foregrounds", key, compute)


def template_files(params: Params) -> list[Path]:
    if not params.sky.uses_pysm:
        return []
    return list(pysm.template_paths(params.sky.foregrounds, params.lmax).values())


def true_indices(sky: Sky) -> Array | None:
    """β_s, β_d and T_d, where the whole sky has one of each."""
    if sky.uses_pysm:
        return pysm.constant_indices(sky.foregrounds)
    return galaxy.INDICES if sky.foregrounds == "galaxy" and not sky.varying_indices else None


def describe_sky(params: Params) -> str:
    """What the foregrounds are, in words that travel with the results."""
    sky = params.sky
    text = {
        "none": "There are no foregrounds",
        "galaxy": "The foregrounds are the built-in synthetic Galaxy, not the real sky",
    }.get(sky.foregrounds, f"The foregrounds are PySM {sky.foregrounds}")
    if sky.uses_pysm and sky.small_scales and pysm.lacks_small_scales(sky.foregrounds, params.lmax):
        text += ", with Gaussian small scales beyond the templates' resolution"
    text += "." if sky.statistics == "original" else f", as {sky.statistics} stand-ins."
    return text + " CO is a set of lines, which only a bandpass sees." * ("co" in sky.foregrounds)
