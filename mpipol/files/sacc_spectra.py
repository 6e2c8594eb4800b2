"""The CMB's spectra in a SACC file, which may be FITS or HDF5."""

import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from mpipol.arrays import Array
from mpipol.errors import InputError
from mpipol.files.points import Listing, Point, check_size, top_hat

HDF5_MARK = b"\x89HDF"
_CMB_SPECTRUM = re.compile(r"(?i)(?:cmb[a-z_]*_)?cl_([0teb]{2})")
_NOT_CMB = re.compile(r"(?i)galaxy|shear|cluster|lensing|convergence|kappa|sz")


def read_sacc(path: Path) -> Listing:
    import sacc  # slow to import

    with path.open("rb") as file:
        load = sacc.Sacc.load_hdf5 if file.read(4) == HDF5_MARK else sacc.Sacc.load_fits
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            data = load(str(path))
    except Exception as error:  # sacc lets through whatever a foreign file happens to raise
        raise InputError(
            f"{path}: this is no SACC file, or it is truncated ({error}). "
            "Maps are given through a channel table."
        ) from error

    points, kept, others = [], [], Counter[str]()
    for index, point in enumerate(data.data):
        tracers = [data.tracers.get(name) for name in point.tracers]
        words = " ".join(
            [point.data_type, *(str(getattr(each, "quantity", "")) for each in tracers)]
        )
        match = _CMB_SPECTRUM.fullmatch(point.data_type)
        if match and "ell" in point.tags and len(tracers) == 2 and not _NOT_CMB.search(words):
            kind, value = (
                match[1].upper().replace("0", "T"),
                float(np.ma.filled(point.value, np.nan)),
            )
            first, second = map(str, point.tracers)
            points.append(
                Point(kind, first, second, float(point.tags["ell"]), value, _window(point))
            )
            kept.append(index)
        else:
            others[point.data_type] += 1
    notes = [
        f"Left out: {count} points of {kind}, which is not the CMB's."
        for kind, count in others.items()
    ]
    if not points:
        raise InputError(f"{path}: no polarization spectra of the CMB. {' '.join(notes)}".rstrip())
    if data.covariance is None:
        raise InputError(f"{path}: the bandpowers come with no covariance.")
    check_size(path, len(data.data))
    covariance = np.asarray(data.covariance.dense, float)[np.ix_(kept, kept)]
    frequencies = {name: _frequency(tracer) for name, tracer in data.tracers.items()}
    stated = {
        str(v).upper() for k, v in data.metadata.items() if k.lower() in ("polcconv", "convention")
    }
    return Listing(path, points, covariance, frequencies, notes, "IAU" in stated)


def _window(point: Any) -> tuple[Array, Array] | None:
    window = point.tags.get("window")
    if hasattr(window, "weight") and "window_ind" in point.tags:
        weight = np.asarray(window.weight)[:, int(point.tags["window_ind"])]
        return np.rint(window.values)[weight != 0], weight[weight != 0]
    return top_hat(window.min, window.max) if hasattr(window, "min") else None


def _frequency(tracer: Any) -> float:
    if not np.sum(getattr(tracer, "bandpass", 0)) > 0:
        return np.nan
    return float(np.average(tracer.nu, weights=tracer.bandpass))
