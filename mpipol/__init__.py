"""Polarization angles of CMB experiments. The names below are the public interface.

Angles are radians; maps are µK_CMB, RING, COSMO. Submodules are internal and may change.
"""

from importlib import import_module
from typing import Any

from mpipol.version import __version__ as __version__

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "ARCMIN": "units",
    "InputError": "errors",
    "Bandpass": "instrument",
    "Channel": "instrument",
    "Instrument": "instrument",
    "read_channels": "files.channels",
    "read_maps": "files.maps",
    "read_bandpowers": "files.bandpowers",
    "read_params": "files.parameters",
    "cmb_theory": "files.cache",
    "simulate": "campaign.notebook",
    "rotate": "harmonics",
    "measure_spectra": "observed",
    "estimate_angles": "angles.estimate",
    "fit_bandpowers": "angles.bandpowers",
    "AngleFit": "angles.result",
    "AnglePrior": "angles.prior",
    "separate": "observed",
    "Separation": "separation.result",
    "load_results": "files.store",
    "merge_results": "campaign.merge",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mpipol' has no attribute '{name}'")
    return getattr(import_module(f"mpipol.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
