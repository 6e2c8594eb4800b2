"""Published spectra: SACC files, and a bare EB spectrum as text."""

import re
import warnings
from pathlib import Path

import numpy as np

from mpipol.angles.bandpowers import Bandpowers, StackedEb
from mpipol.errors import InputError
from mpipol.files.text import read_numbers, read_text
from mpipol.limits import MAX_LMAX


def kind_of_input(path: Path) -> str:
    """By what the file holds: "sacc", "stack" for one EB spectrum, or "table" of channels."""
    if path.is_file():
        with path.open("rb") as file:
            if file.read(6).startswith((b"SIMPLE", b"\x1f\x8b")):
                return "sacc"
    text = read_text(path)
    is_table = re.search(r"(?i)frequency|fwhm|\.fits", text) and re.search(r"(?i)\bname\b", text)
    numbers_only = re.search(r"(?m)^[\s\"]*\d[-+\d\s.,;|eE\"]*$", text)
    return "stack" if numbers_only and not is_table else "table"


def read_bandpowers(path: str | Path, *, lmin: int = 0, lmax: int | None = None) -> Bandpowers:
    """The polarization spectra of a SACC file whose bins' centres are within `lmin` … `lmax`."""
    import sacc  # slow to import

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            data = sacc.Sacc.load_fits(str(path))
    except Exception as error:  # sacc lets through whatever a foreign file happens to raise
        raise InputError(
            f"{path}: this is no SACC file, or it is truncated ({error}). "
            "Maps are given through a channel table."
        ) from error
    points = [
        (index, point, match[1].lower())
        for index, point in enumerate(data.data)
        if (match := re.fullmatch(r".*cl_([eb]{2})", point.data_type, re.IGNORECASE))
        and lmin <= point.tags.get("ell", -1) <= (lmax or np.inf)
    ]
    if not points:
        raise InputError(
            f"{path}: no polarization spectra (cl_ee, cl_eb, cl_bb) in this range of ℓ. "
            "Maps are given through a channel table."
        )
    if data.covariance is None:
        raise InputError(f"{path}: the bandpowers come with no covariance.")

    used = {name for _, point, _ in points for name in point.tracers}
    channels = [name for name in data.tracers if name in used]
    ell = sorted({point.tags["ell"] for _, point, _ in points})
    place = np.full((len(ell), 2 * len(channels), 2 * len(channels)), -1)
    for number, (_, point, kind) in enumerate(points):
        i, j = (
            channels.index(name) + len(channels) * (field == "b")
            for name, field in zip(point.tracers, kind, strict=True)
        )
        place[ell.index(point.tags["ell"]), [i, j], [j, i]] = number
    kept = [index for index, _, _ in points]
    values = np.array([np.ma.filled(point.value, np.nan) for _, point, _ in points], float)
    covariance = np.asarray(data.covariance.dense, float)[np.ix_(kept, kept)]
    result = Bandpowers(tuple(channels), np.array(ell), values, covariance, place)
    if not (np.isfinite(values).all() and np.isfinite(covariance).all()):
        raise InputError(f"{path}: the bandpowers or their covariance hold NaN.")
    if np.any(np.diag(covariance) <= 0):
        raise InputError(f"{path}: the covariance has a variance that is not above 0.")
    for i, name in enumerate(channels):
        if not result.complete[:, i].any():
            raise InputError(
                f"{path}: {name} needs EE, EB, BE and BB at the same ℓ, and lacks one."
            )
    return result


def read_stacked_eb(path: str | Path, *, lmin: int = 0, lmax: int | None = None) -> StackedEb:
    """The bins within `lmin` … `lmax` of a table: first ℓ, last ℓ, C_ℓ^EB and its error in µK²."""
    columns = ["ell_min", "ell_max", "cl_eb_uk2", "sigma_uk2"]
    table = read_numbers(Path(path), columns)
    if table.shape[1] != len(columns):
        raise InputError(f"{path}: an EB spectrum has the four columns {', '.join(columns)}.")
    first, last, _, sigma = table.T
    good = (first >= 2) & (first <= last) & (last <= MAX_LMAX) & (sigma > 0)
    good &= (first % 1 == 0) & (last % 1 == 0)
    if not good.all():
        raise InputError(
            f"{path}, row {np.argmin(good) + 1} of the numbers: need whole 2 ≤ ell_min ≤ ell_max ≤ "
            f"{MAX_LMAX}, and an error above 0."
        )
    order = np.argsort(first)
    if np.any(first[order][1:] <= last[order][:-1]):
        raise InputError(f"{path}: bins overlap or repeat, so their errors are not independent.")
    first, last, cl, sigma = table[(first >= lmin) & (last <= (lmax or np.inf))].T
    if not len(first):
        raise InputError(f"{path}: no bin lies in this range of ℓ.")
    return StackedEb(first.astype(int), last.astype(int), cl, sigma)
