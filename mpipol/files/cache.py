"""Arrays that are slow to compute, kept on disk from one run to the next."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np

from mpipol.arrays import Array
from mpipol.sky.cmb import Theory, camb_spectra

_THEORY_STEP = 2000  # spectra are computed up to a multiple of this, so few are ever needed


def cache_folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("MPIPOL_CACHE") or base / "mpipol")


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def cached(label: str, key: object, compute: Callable[[], Array]) -> Array:
    """`compute()`, or its stored result for this `key`. A cache that fails only costs time."""
    digest = hashlib.sha256(f"{key!r} {_code_digest()}".encode()).hexdigest()[:24]
    path = cache_folder() / f"{label}-{digest}.npy"
    with suppress(OSError, ValueError, EOFError):
        return np.load(path)
    result = compute()
    partial = path.with_suffix(f".{os.uname().nodename}.{os.getpid()}.npy")
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            np.save(partial, result)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    return result


def cmb_theory(lmax: int) -> Theory:
    """The Planck 2018 EE and BB spectra up to `lmax`, from CAMB."""
    reach = -(-lmax // _THEORY_STEP) * _THEORY_STEP
    spectra = cached("camb", (reach, version("camb")), lambda: camb_spectra(reach))
    return Theory(*spectra[..., : lmax + 1])


@cache
def _code_digest() -> str:
    """Changes with the code that makes the cached arrays, so that none outlives it."""
    package = Path(__file__).parent.parent
    names = ("harmonics", "instrument", "observe", "streams", "units", "campaign/foregrounds")
    files = [*sorted(package.glob("sky/*.py")), *(package / f"{name}.py" for name in names)]
    return " ".join(file_digest(path) for path in files)
