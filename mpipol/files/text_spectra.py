"""Published spectra as text: columns of ℓ, and of a value and its error for each spectrum."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpipol.arrays import Array
from mpipol.errors import InputError
from mpipol.files.points import Listing, Point, check_size, top_hat
from mpipol.files.text import read_columns_of_numbers, read_numbers
from mpipol.limits import MAX_LMAX

KINDS = ("tt", "te", "et", "tb", "bt", "ee", "bb", "eb", "be")
_ELL = re.compile(r"(?:ell|l|multipole)_?(min|max|low|high|lo|hi|eff|mean|cent(?:er|re)?|bin|b)?")
_ERROR = re.compile(
    r"(?:^|_)(?:err(?:or)?|sig(?:ma)?|std|unc(?:ertainty)?|delta)(?=_|$|[cd]_?(?:el)?l)"
)
_UNIT = re.compile(r"(?:^|_)([cd])_?(?:el)?l(?=_|$|[teb]{2})")
_SCALE = re.compile(r"(?:^|_)(u|m|mu)?k_?2(?=_|$)")
_KIND = re.compile(rf"(?:^|_)({'|'.join(KINDS)})(?=_|$)")
_STACK = ["ell_min", "ell_max", "cl_eb", "sigma"]


@dataclass(frozen=True)
class _Heading:
    """What the name of a column, or of a file, says; "" for what it does not."""

    kind: str
    unit: str
    scale: float
    is_error: bool
    label: str

    @classmethod
    def of(cls, name: str) -> "_Heading":
        found = []
        for pattern in (_ERROR, _UNIT, _KIND, _SCALE):
            found.append(match := pattern.search(name))
            name = pattern.sub("_", name, 1) if match else name
        error, unit, kind, scale = found
        factor = {"m": 1e6, None: 1e12}.get(scale[1], 1.0) if scale else 1.0
        label = re.sub(r"^(value|power|bandpower)$", "", re.sub("_+", "_", name).strip("_"))
        return cls(
            kind[1] if kind else "", f"{unit[1]}l" if unit else "", factor, bool(error), label
        )


def read_text_spectra(path: Path, spectrum: str, unit: str, needs_errors: bool) -> Listing:
    """`spectrum` and `unit` ("cl" or "dl") say what neither the header nor the file's name does."""
    names, table = read_columns_of_numbers(path)
    named = _Heading.of(re.sub(r"[^a-z0-9]+", "_", path.stem.lower()))
    if not any(_ELL.fullmatch(name) for name in names):
        names = _unnamed(
            path, table, bool(spectrum or named.kind), bool(unit or named.unit), needs_errors
        )
    centres, windows = _bins(path, names, table)
    headings = {k: _Heading.of(name) for k, name in enumerate(names) if not _ELL.fullmatch(name)}
    values, errors = (
        [k for k, h in headings.items() if h.is_error == flag] for flag in (False, True)
    )
    notes = [
        f"Left out: the column {names[k]} of {path.name}."
        for k in values
        if names[k] in ("bin", "index", "i", "n")
    ]
    values = [k for k in values if names[k] not in ("bin", "index", "i", "n")]
    if len(errors) != len(values) and (errors or needs_errors):
        listed = ", ".join(names[k] for k in values)
        raise InputError(
            f"{path}: {len(values)} column(s) of values ({listed}) and {len(errors)} of errors. "
            "Each spectrum needs a column headed err or sigma, or --covariance."
        )
    check_size(path, len(values) * len(table))

    frequencies: dict[str, float] = {}
    points, variances = [], []
    for number, column in enumerate(values):
        heading = headings[column]
        kind, stated = heading.kind or spectrum or named.kind, heading.unit or unit or named.unit
        if not kind:
            raise InputError(
                f"{path}: which spectrum is {names[column]}? Give --spectrum, such as eb."
            )
        if unit and stated != unit:
            raise InputError(f"{path}: {names[column]} is headed {stated}, and --unit says {unit}.")
        if not stated:
            raise InputError(f"{path}: is {names[column]} C_ℓ or D_ℓ? Give --unit cl or --unit dl.")
        pair = re.split(r"(?<=\d)x|_x_|x(?=f?\d)", heading.label or "stack")
        if len(pair) > 2:
            raise InputError(f"{path}: {names[column]} names more than two tracers.")
        frequencies |= {name: _frequency(name) for name in pair}
        scaled = table[:, column] * heading.scale
        points += [
            Point(kind.upper(), pair[0], pair[-1], ell, value, window, stated == "dl")
            for ell, value, window in zip(centres, scaled, windows, strict=True)
        ]
        sigma = (
            table[:, _error_of(path, names, headings, column, errors, number)]
            if errors
            else 1 + 0 * scaled
        )
        if np.any(sigma <= 0):
            raise InputError(
                f"{path}, row {np.argmax(sigma <= 0) + 1} of the numbers: need an error above 0."
            )
        variances.append((sigma * heading.scale) ** 2)
    return Listing(path, points, np.diag(np.ravel(variances)), frequencies, notes)


def read_covariance(path: Path, size: int) -> Array:
    try:
        matrix = np.load(path) if path.suffix == ".npy" else read_numbers(path, ["covariance"])
    except (OSError, ValueError) as error:
        raise error if isinstance(error, InputError) else InputError(f"{path}: {error}") from None
    if matrix.shape != (size, size):
        raise InputError(
            f"{path}: its shape is {matrix.shape}, and the spectra have {size} points. It "
            "covers all of them, file by file and column by column."
        )
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    if np.any(np.abs(matrix - matrix.T) > 1e-3 * scale) or np.any(np.abs(matrix) > 1.001 * scale):
        raise InputError(f"{path}: it is not symmetric, or a correlation in it exceeds 1.")
    return matrix


def _unnamed(
    path: Path, table: Array, has_kind: bool, has_unit: bool, needs_errors: bool
) -> list[str]:
    """Names for a table with no header. Four columns are C_ℓ of EB, unless told otherwise."""
    if table.shape[1] == len(_STACK):
        return [*_STACK[:2], "_".join(["cl"] * (not has_unit) + ["eb"] * (not has_kind)), _STACK[3]]
    if table.shape[1] == 3 or (table.shape[1] == 2 and not needs_errors):
        return ["ell", "value", "sigma"][: table.shape[1]]
    raise InputError(
        f"{path}: {table.shape[1]} columns need a header. Without one, a spectrum has the "
        "columns ℓ, value and error, or the four columns ell_min, ell_max, value and error."
    )


def _bins(path: Path, names: list[str], table: Array) -> tuple[Array, list]:
    """Each row's centre and window."""
    ends = {
        (_ELL.fullmatch(name) or [0, "-"])[1] or "": table[:, k] for k, name in enumerate(names)
    }
    low, high = (
        next((ends[k] for k in keys if k in ends), None)
        for keys in (("min", "low", "lo"), ("max", "high", "hi"))
    )
    centres = next(
        (ends[key] for key in ends if key not in ("-", "min", "low", "lo", "max", "high", "hi")),
        None,
    )
    if low is None or high is None:
        if centres is None or centres.min() < 0 or centres.max() > 2 * MAX_LMAX:
            raise InputError(
                f"{path}: need a column ell, or ell_min and ell_max, up to {2 * MAX_LMAX}."
            )
        return centres, [None] * len(table)
    good = (low >= 2) & (low <= high) & (high <= MAX_LMAX) & (low % 1 == 0) & (high % 1 == 0)
    if not good.all():
        raise InputError(
            f"{path}, row {np.argmin(good) + 1} of the numbers: need whole 2 ≤ ell_min ≤ ell_max ≤ "
            f"{MAX_LMAX}."
        )
    order = np.argsort(low)
    if np.any(low[order][1:] <= high[order][:-1]):
        raise InputError(f"{path}: bins overlap or repeat, so their errors are not independent.")
    return (low + high) / 2 if centres is None else centres, list(map(top_hat, low, high))


def _error_of(
    path: Path,
    names: list[str],
    headings: dict[int, _Heading],
    column: int,
    errors: list[int],
    number: int,
) -> int:
    """The column with the errors of the `number`th spectrum: by name, or else by order."""
    value = headings[column]
    alike = [
        k
        for k in errors
        if headings[k].label in (value.label, "") and headings[k].kind in (value.kind, "")
    ]
    if len(alike) != 1 and errors[number] not in alike:
        raise InputError(f"{path}: no column is headed as the error of {names[column]}.")
    return alike[0] if len(alike) == 1 else errors[number]


def _frequency(name: str) -> float:
    match = re.fullmatch(r"f?(\d{2,3})(ghz)?", name)
    return float(match[1]) if match else np.nan
