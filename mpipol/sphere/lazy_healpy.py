"""healpy, imported on first use: with matplotlib and astropy, it takes a second or two."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(import_module("healpy"), name)
