"""Small FITS tables, such as beams and bandpasses."""

from pathlib import Path

import numpy as np

from mpipol.arrays import Array
from mpipol.errors import InputError
from mpipol.files.healpix import opened
from mpipol.paths import split_choice


def is_fits(path: Path) -> bool:
    with split_choice(path)[0].open("rb") as file:
        return file.read(9).startswith((b"SIMPLE  =", b"\x1f\x8b"))


def read_fits_table(path: Path) -> tuple[dict[str, Array], dict[str, str]]:
    """The numeric columns and their units, in lower case. Brackets pick a table or a column."""
    path, choice = split_choice(path)
    wanted = [name.lower() for name in choice]
    with opened(path) as hdus:
        tables = [hdu for hdu in hdus if hasattr(hdu, "columns")]
        named = [hdu for hdu in tables if wanted and hdu.name.lower() == wanted[0]]
        if len(named or tables) != 1:
            names = ", ".join(hdu.name for hdu in tables) or "none"
            raise InputError(
                f"{path}: name one of its tables as {path.name}[NAME]. It has {names}."
            )
        table, wanted = (named or tables)[0], wanted[bool(named) :]
        numeric = [each for each in table.columns if table.data[each.name].dtype.kind in "fiu"]
        columns = {
            each.name.lower(): np.ravel(table.data[each.name]).astype(float) for each in numeric
        }
        units = {each.name.lower(): str(each.unit or "").lower() for each in numeric}
    if missing := [name for name in wanted if name not in columns]:
        raise InputError(f"{path}: it has no column {missing[0]}, only {', '.join(columns)}.")
    if not all(np.isfinite(each).all() for each in columns.values()):
        raise InputError(f"{path}: its table holds NaN.")
    return {
        name: columns[name] for name in columns if not wanted or name in (*wanted, "ell", "l")
    }, units
