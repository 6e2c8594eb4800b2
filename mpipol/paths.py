"""Paths that may pick a column or an extension of a FITS file, as in masks.fits[GAL060]."""

import re
from pathlib import Path


def split_choice(path: Path) -> tuple[Path, list[str]]:
    """The file, and the names between its brackets. A file that has that very name picks none."""
    match = re.fullmatch(r"(.+)\[([^][]+)\]", path.name)
    if not match or path.is_file():
        return path, []
    return path.with_name(match[1]), [name.strip() for name in match[2].split(",")]


def exists(path: Path) -> bool:
    return split_choice(path)[0].is_file()
