"""QML spectra and r for all the CMB maps in a results file."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mpipol.bmodes.bands import Bands, band_edges, make_bands
from mpipol.bmodes.qml import Qml, build_qml, check_memory
from mpipol.bmodes.tensor import fit_r
from mpipol.errors import InputError
from mpipol.results import store
from mpipol.results.lock import write_lock
from mpipol.sky.cmb import Theory, cmb_theory

_BATCH = 64  # maps that go through the estimator together


def add_bmodes(
    path: Path, *, band_width: int | None = None, force: bool = False, say: Callable[[str], None]
) -> None:
    """Set the estimator up once, apply it to every stored CMB map, and add the results."""
    with store.Results(path), write_lock(path), store.Results(path) as results:
        if not results.cases:
            raise InputError(f"{path} holds no CMB maps: its campaign has no [separation] table.")
        if "bmodes/done" in results and results["bmodes/done"].all() and not (force or band_width):
            say(f"{path} already has the B modes of all its simulations.")
            return
        beam, mask = results["separation/beam"], results["separation/cluster"] >= 0
        lmax = len(beam) - 1
        check_memory(lmax)
        noise = np.concatenate([results[f"separation/{c}/cmb_noise_cl"] for c in results.cases])
        if not np.isfinite(noise).any():
            raise InputError(f"{path} holds no finished separation yet.")

        say(f"Setting up QML for ℓ ≤ {lmax} on {mask.mean():.0%} of the sky.")
        started, theory = time.monotonic(), cmb_theory(lmax)
        fiducial = theory.cl(results.parameters.get("sky", {}).get("r", 0.0))
        qml = build_qml(mask, fiducial, beam, noise_cl=np.nanmedian(noise, axis=0))
        bands = make_bands(qml, band_edges(lmax, mask.mean(), band_width))
        ready = time.monotonic()
        columns = _estimate(results, qml, bands, theory)
        each = (time.monotonic() - ready) / len(noise)
        say(f"Set-up took {ready - started:.0f} s, and each of {len(noise)} maps {each:.2f} s.")

        fixed = store.without(results.fixed(), "bmodes/") | {
            "bmodes/ell": bands.ell,
            "bmodes/edges": bands.edges,
            "bmodes/covariance": bands.covariance,
            "bmodes/windows": bands.windows,
            "bmodes/theory": np.tensordot(bands.windows[:, :, :2], fiducial, 2),
        }
        added = [
            (int(row), {name: values[i] for name, values in columns.items()})
            for i, row in enumerate(results.rows)
        ]
        kept = store.without(results.whole_row(0), "bmodes/")
        example = kept | added[0][1]
        with store.building(path, results.about, fixed, example, results.simulations) as writer:
            store.copy_rows(results, writer, results.rows, kept)
            writer.commit(added)


def _estimate(results: store.Results, qml: Qml, bands: Bands, theory: Theory) -> dict[str, Any]:
    """Each dataset's values for the finished rows."""
    rows = results.rows
    columns: dict[str, Any] = {"done": np.ones(len(rows), bool)}
    for case in results.cases:
        forms = np.concatenate(
            [
                qml.forms(np.array([results.row(f"separation/{case}/cmb", row) for row in batch]))
                for batch in np.split(rows, range(_BATCH, len(rows), _BATCH))
            ]
        )
        bias = np.array([qml.noise_bias(cl) for cl in results[f"separation/{case}/cmb_noise_cl"]])
        fits = [fit_r(qml, *pair, theory) for pair in zip(forms, bias, strict=True)]
        ee, bb, eb = bands.powers(forms - bias).transpose(1, 0, 2)
        values = {
            "ee": ee,
            "bb": bb,
            "eb": eb,
            "r": np.array([fit.r for fit in fits]),
            "r_sigma": np.array([fit.sigma for fit in fits]),
            "r_interval": np.array([(fit.low, fit.high) for fit in fits]),
            "r_upper": np.array([fit.upper for fit in fits]),
        }
        if "unrotated" in results.cases:  # which comes first
            values["r_shift"] = values["r"] - columns.get("unrotated/r", values["r"])
        columns |= {f"{case}/{key}": value for key, value in values.items()}
    return {f"bmodes/{name}": values for name, values in columns.items()}
