"""Arrays that are slow to compute, kept on disk from one run to the next."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from mpipol.arrays import Array
from mpipol.atomic import replacing
from mpipol.paths import split_choice


def cache_folder() -> Path:
    """With no home, as in some containers, it is the user's own in the temporary folder."""
    if folder := os.environ.get("MPIPOL_CACHE"):
        return Path(folder)
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mpipol"
    except RuntimeError:
        return Path(tempfile.gettempdir(), f"mpipol-cache-{os.getuid()}")


def file_digest(path: Path) -> str:
    whole, choice = split_choice(path)
    with whole.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return f"{digest}[{','.join(choice)}]" if choice else digest


def cached(label: str, key: object, compute: Callable[[], Array]) -> Array:
    """`compute()`, or its stored result for this `key`. A cache that fails only costs time."""
    digest = hashlib.sha256(f"{key!r} {_code_digest(label)}".encode()).hexdigest()[:24]
    path = cache_folder() / f"{label}-{digest}.npy"
    with suppress(OSError, ValueError, EOFError):
        return np.load(path)
    result = compute()
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as partial, partial.open("wb") as file:
            np.save(file, result)
    return result


@cache
def _code_digest(label: str) -> str:
    """Changes with the code that makes the cached arrays, so that none outlives it."""
    makers: tuple[str, ...] = (
        "sky/*",
        "sphere/*",
        "instrument/*",
        "streams",
        "units",
        "campaign/foregrounds",
    )
    if label == "cmb":  # the slowest to make, and it rests on little
        makers = ("sky/cmb",)
    if label == "forecast":
        makers = ("**/*",)
    files = (path for each in makers for path in sorted(Path(__file__).parent.glob(f"{each}.py")))
    return " ".join(map(file_digest, files))
