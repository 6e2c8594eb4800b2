"""Tables of one function of ℓ: a beam, a filter's transfer function, or a noise spectrum."""

import math
import re
from pathlib import Path

import numpy as np

from mpipol.arrays import Array
from mpipol.errors import InputError
from mpipol.files.fits_tables import is_fits, read_fits_table
from mpipol.files.text import read_columns_of_numbers, read_numbers
from mpipol.units import ARCMIN

_POLARIZED = ("e", "gradient", "grad", "polarization")
_ERROR = re.compile(r"(^|_)(err(ors?)?|sig(ma)?|unc(ertainty)?|std)(_|$)")
_LOWEST_START = 50  # a filter or a noise table that starts by here is continued down to ℓ = 0


def read_beam(path: Path) -> Array:
    """b_ℓ from ℓ = 0, from the columns ℓ and b_ℓ, or from b_ℓ alone."""
    ell, values = _read(path, "beam", "b", 2)
    beam = np.interp(np.arange(int(ell[-1]) + 1), ell, values)
    if not 0.5 < beam[2] < 1.5:
        raise InputError(f"{path}: b_ℓ must be near 1 at ℓ = 2, and it is {beam[2]:g}.")
    return beam


def read_transfer(path: Path) -> Array:
    """F_ℓ from ℓ = 0: the part of the sky's power that a filter leaves in the map."""
    ell, values = _read(path, "transfer", "f", _LOWEST_START)
    if values.min() < -0.01 or not 0.05 < values.max() < 1.5:
        raise InputError(
            f"{path}: F_ℓ is the part of the power that is left, from 0 to about 1, and here it "
            f"runs from {values.min():g} to {values.max():g}."
        )
    if ell[0] > 2:
        ell, values = np.r_[0, ell], np.r_[0, values]
    return np.interp(np.arange(int(ell[-1]) + 1), ell, values).clip(0)


def read_noise(path: Path, depth: float) -> tuple[float, Array]:
    """The white depth in µK·arcmin, which is the lowest N_ℓ, and N_ℓ over it from ℓ = 0.

    A `depth` that is not NaN is checked against the table.
    """
    ell, values = _read(path, "noise", "n", _LOWEST_START)
    ell, values = ell[ell >= 2], values[ell >= 2]
    if values.min() <= 0:
        raise InputError(
            f"{path}: N_ℓ must be above 0, and at ℓ = {ell[values.argmin()]:g} it is not."
        )
    white = math.sqrt(values.min()) / ARCMIN
    if white / depth > 1.5 or white / depth < 1 / 1.5 or white < 1e-2:
        stated = f", where the channel table has {depth:g}" * (depth == depth)
        raise InputError(
            f"{path}: its lowest N_ℓ is a depth of {white:.3g} µK·arcmin{stated}. N_ℓ must be in "
            "µK² sr, with no ℓ(ℓ+1)/2π, and not divided by the beam."
        )
    every = np.arange(int(ell[-1]) + 1).clip(1)
    return white, np.exp(np.interp(np.log(every), np.log(ell), np.log(values))) / values.min()


def _from_fits(path: Path, preferred: tuple[str, ...]) -> Array:
    """The first `preferred` column, or the only one, after any of ℓ."""
    columns = read_fits_table(path)[0]
    ell = [columns.pop(name) for name in ("ell", "l") if name in columns][:1]
    names = [name for name in preferred if name in columns] or list(columns)
    if not names or (len(names) > 1 and names[0] not in preferred):
        raise InputError(f"{path}: name one of {', '.join(columns)} as {path.name}[NAME].")
    return np.transpose([*ell, columns[names[0]]])


def _read(path: Path, kind: str, letter: str, start: int) -> tuple[Array, Array]:
    preferred = _POLARIZED if kind == "beam" else ()  # a filter's or the noise's B is not its E
    table = (
        _from_fits(path, preferred)
        if is_fits(path)
        else read_numbers(path, ["ell", f"{letter}_ell"], optional=1)
    )
    if table.shape[1] > 2:
        names = read_columns_of_numbers(path)[0]
        values = [i for i, name in enumerate(names) if i and not _ERROR.search(name)]
        polarized = [i for i in values if names[i] in preferred]
        if len(values) != 1 and not polarized:
            symbol = letter if kind == "beam" else letter.upper()
            raise InputError(
                f"{path}: a {kind} table has two columns, ℓ and {symbol}_ℓ, not {table.shape[1]}. "
                "Others need a header that marks them as errors."
            )
        table = table[:, [0, (polarized or values)[0]]]
    ell = table[:, 0] if table.shape[1] == 2 else np.arange(len(table))
    if np.any(np.diff(ell) <= 0) or ell[0] > start or not 2 <= ell[-1] < 1e6:
        raise InputError(f"{path}: ℓ must start at {start} or below, and rise.")
    return ell, table[:, -1]


def read_dust_template(path: Path) -> Array:
    """C_ℓ^EB from ℓ = 0 in any unit, from the columns ℓ and C_ℓ."""
    ell, values = _read(path, "dust", "c", _LOWEST_START)
    if not values.any():
        raise InputError(f"{path}: the template's EB is 0 throughout.")
    return np.interp(np.arange(int(ell[-1]) + 1), ell, values)
