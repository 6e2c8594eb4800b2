"""The tables of a results file, once for the terminal, the page and the CSV files."""

import csv
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpipol.arrays import Array
from mpipol.bmodes.flags import TensorFlag
from mpipol.files.text import escape
from mpipol.results import merit
from mpipol.results.store import Results
from mpipol.separation.amplitudes import SED_COUNT
from mpipol.sky.seds import INDEX_NAMES

TENSOR_LABELS = {"r_robust": "r_robust (foregrounds free)", "r": "r (assuming the model)"}


@dataclass(frozen=True)
class Table:
    name: str  # of its CSV file
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]

    def cells(self) -> list[list[str]]:
        """The rows as text."""
        return [[_text(cell) for cell in row] for row in self.rows]

    def write_csv(self, path: Path) -> None:
        """Numbers in full. Text is quoted, and never a formula to a spreadsheet."""
        with path.open("w", newline="", encoding="utf-8-sig") as file:
            writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerows(map(escape, row) for row in (self.header, *self.rows))


def main_analysis(results: Results) -> str:
    """The analysis that de-rotates, or else the first `robust` one, or else the first."""
    settings = results.parameters["angles"]
    robust = [name for name in results.analyses if settings[name]["estimator"] == "robust"]
    chosen = (results.parameters.get("separation") or {}).get("angles")
    return chosen or [*robust, *results.analyses][0]


def requirements(results: Results) -> Array:
    """Each channel's, in arcmin; NaN where the channel table gives none.

    Before format 3 a file held the injected scatter, which is a requirement only for LiteBIRD.
    """
    need = results["channels/requirement"]
    stated = "channels/angle_sigma" in results or results.parameters["instrument"] == "litebird"
    return np.where(stated & (need > 0), need, np.nan)


def meets_requirement(fit: merit.Recovery, need: Array) -> Array:
    """Where both the error bar and the rms of estimate − truth, if known, are within `need`."""
    return np.fmax(fit.mean_sigma, merit.rms(fit.residual, 0)) <= need


def precision_table(results: Results, analysis: str, need: Array) -> Table:
    """Each channel's precision and bias beside its requirement `need`."""
    fit = merit.angle_recovery(results, analysis)
    columns = {"channel": results["channels/name"], "GHz": results["channels/frequency"]}
    if "truth/angle" in results:
        columns |= {"σ": fit.mean_sigma, "scatter": fit.scatter}
        columns |= {"bias": fit.bias, "bias error": fit.bias_error}
        columns |= {"rms error": merit.rms(fit.residual, 0)}
    else:
        columns |= {"angle": fit.estimate[0], "σ": fit.sigma[0]}
    met = np.where(meets_requirement(fit, need), "yes", "no")
    columns |= {"requirement": need, "met": np.where(np.isnan(need), "–", met)}
    if "truth/angle" in results:
        columns |= {"pull rms": merit.rms(fit.pulls, 0), "fits": fit.count}
    rows = _rows(columns, results[f"angles/{analysis}/used"])
    return Table(f"precision_{analysis}", f"Precision of {analysis}, in arcmin", [*columns], rows)


def angle_table(results: Results, analysis: str) -> Table:
    """True against recovered angles in the first finished simulation, then over all of them."""
    fit, used = merit.angle_recovery(results, analysis), results[f"angles/{analysis}/used"]
    columns = {"channel": results["channels/name"]}
    title = f"Angles from {analysis}, in arcmin"
    if "truth/angle" in results:
        columns["true"] = fit.truth[0]
        title += f": simulation {results['index'][0]}, then all {len(results.rows)}"
    columns |= {"recovered": fit.estimate[0], "σ": fit.sigma[0]}
    if "truth/angle" in results:
        columns |= {"bias": fit.bias, "scatter": fit.scatter, "pull rms": merit.rms(fit.pulls, 0)}
        if np.isfinite(need := requirements(results)).any():
            columns["requirement"] = need
    if "joint" in results.cases and "truth/angle" not in results:
        joint = merit.joint_recovery(results)
        columns |= {"joint": joint.estimate[0], "joint σ": joint.sigma[0]}
    return Table(f"angles_{analysis}", title, list(columns), _rows(columns, used))


def null_table(names: Sequence[str], probabilities: Array) -> Table:
    """From `probabilities` [simulation, channel, test]. Over many, each column is their median."""
    many = len(probabilities) > 1
    title = "Null tests: the chance of so large a difference between the splits"
    title += f", as the median of {len(probabilities)} simulations, where 0.5 is expected" * many
    rows = [
        (name, *row)
        for name, row in zip(names, merit.median(probabilities, 0).tolist(), strict=True)
    ]
    return Table("null_tests", title, ["channel", "gain or beam", "angle", "EB of the noise"], rows)


def split_table(results: Results, analysis: str) -> Table:
    fit, names = merit.split_recovery(results, analysis), results["channels/split_name"]
    columns = {"split": names, "recovered": fit.estimate[0], "σ": fit.sigma[0]}
    if "truth/split_angle" in results:
        columns |= {"true": fit.truth[0], "bias": fit.bias, "pull rms": merit.rms(fit.pulls, 0)}
    title = f"Each split's own angle from {analysis}, in arcmin"
    return Table(
        f"splits_{analysis}", title, list(columns), _rows(columns, np.ones(len(names), bool))
    )


def analysis_table(results: Results) -> Table:
    """One line for each way of measuring the angles."""
    fits = {}
    for name in results.analyses:
        fits[name] = merit.angle_recovery(results, name)
        if f"angles/{name}/birefringence" in results:
            fits[f"{name}: β"] = merit.birefringence_recovery(results, name)
    if "joint" in results.cases:
        fits["joint separation"] = merit.joint_recovery(results)
    rows = [
        (name, fit.error, fit.pull_rms, fit.worst_bias, int(np.isfinite(fit.estimate).any(1).sum()))
        for name, fit in fits.items()
    ]
    header = ["analysis", "error (arcmin)", "pull rms", "worst bias (σ)", "simulations"]
    return Table("analyses", "Analyses: the error is the channels' geometric mean", header, rows)


def index_table(results: Results) -> Table:
    rows = []
    for case in results.cases:
        fit = merit.index_recovery(results, case)
        chi2, dof = (results[f"separation/{case}/{key}"].sum(axis=1) for key in ("chi2", "dof"))
        reduced = float(merit.mean(chi2 / np.where(dof > 0, dof, np.nan)))
        columns = merit.mean(fit.estimate, 0), fit.mean_sigma, merit.rms(fit.pulls, 0)
        rows += [(case, *row, reduced) for row in zip(INDEX_NAMES, *columns, strict=True)]
    clusters = len(results["separation/label"])
    title = f"Spectral indices (T_d in K): the mean over {clusters} cluster(s)"
    return Table("indices", title, ["case", "index", "value", "σ", "pull rms", "χ²/dof"], rows)


def tensor_table(results: Results) -> Table:
    """r_robust and r of each case. Flagged values are counted, and never shown."""
    simulated, rows = "truth/angle" in results, []
    for key, label in TENSOR_LABELS.items():
        for case in results.cases:
            t = merit.tensor_summary(results, case, key)
            mean = t.mean if t.count > t.flagged or not t.flagged else "flagged"
            more = (t.error, t.scatter, t.flagged) if simulated else ()
            if mean == "flagged":  # the few that passed are no fair sample
                rows.append(
                    (label, case, mean, "", "", *(("", "", t.flagged) if simulated else ()))
                )
            else:
                rows.append((label, case, mean, t.sigma, t.upper, *more))
    header = ["estimate", "case", "r", "σ", "95% limit"]
    if not simulated:
        return Table("bmodes", "B modes: the tensor-to-scalar ratio", header, rows)
    count, truth = int(results["bmodes/done"].sum()), merit.true_r(results)
    title = f"B modes: means over {count} simulation(s), with an injected r of {truth:g}"
    return Table("bmodes", title, [*header, "error of the mean", "scatter", "flagged"], rows)


def shift_table(results: Results) -> Table:
    rows = []
    for case in results.cases[1:]:
        b = merit.shift_summary(results, case)
        rows.append((case, b.shift, b.shift_error, 100 * b.residual, 100 * b.low_residual))
    header = ["case", "mean shift in r", "its error", "median change of BB (%)"]
    header.append(f"the same at ℓ ≤ {merit.LOW_ELL} (%)")
    return Table("shifts", "Changes from the same sky with no miscalibration", header, rows)


def bmode_tables(results: Results) -> list[Table]:
    if "bmodes/done" not in results:
        return []
    shifted = results.cases[0] == "unrotated" and len(results.cases) > 1
    return [tensor_table(results), *([shift_table(results)] if shifted else [])]


def bmode_notes(results: Results) -> list[str]:
    """What a reader of those tables must know."""
    if "bmodes/done" not in results:
        return []
    notes, best = [], merit.best_case(results.cases)
    if "bmodes/settings" in results:
        used = json.loads(results["bmodes/settings"][0])
        lensing = f"held at {used['lensing']:g}"
        if used["free_lensing"]:
            fitted = merit.mean(merit.believed(results, best, "r_robust", "r_robust_lensing"), 0)
            found_text = f", and r_robust finds {fitted[0]:.2f} ± {fitted[1]:.2f}"
            lensing = "free" + found_text * bool(np.isfinite(fitted).all())
        notes.append(
            f"r is from ℓ = {used['lmin']} to {used['lmax']}. The lensing amplitude is {lensing}."
        )
        simulated = results.parameters.get("sky", {"lensing": used["lensing"]}).get("lensing", 1.0)
        if not used["free_lensing"] and simulated != used["lensing"]:
            notes.append(f"The simulated lensing amplitude is {simulated:g}, so r is biased.")
        own = [f"{key} = {value:g}" for key, value in used["cosmology"].items()]
        if own := own + [f"the table {used['spectra']}"] * bool(used["spectra"]):
            notes.append(f"The theory was changed for this estimate: {', '.join(own)}.")
    for key in TENSOR_LABELS:
        found = {case: merit.tensor_summary(results, case, key) for case in results.cases}
        for flag in TensorFlag:
            if cases := [case for case, each in found.items() if flag in each.reasons]:
                notes.append(f"{key} is flagged in {', '.join(cases)}: {flag.reasons[0]}.")
    if any(merit.tensor_summary(results, case, "r").count for case in results.cases):
        sigma = merit.tensor_summary(results, best, "r_robust").sigma
        size = f" as large as about {sigma:.1g}" if sigma == sigma else ""
        notes.append(
            "r assumes that each cluster has one set of spectral indices. If it has not, the data "
            f"cannot tell a bias{size} from r; r_robust does not assume it."
        )
    if len(set(results["channels/frequency"])) < SED_COUNT:
        notes.append(
            f"With fewer than {SED_COUNT} frequencies, r_robust rests on the priors of the "
            "spectral indices, and the tests of the model and of the noise are weak or absent."
        )
    return notes


def summary_tables(results: Results) -> list[Table]:
    """Every table that a file has the data for."""
    if not len(results.rows):
        return []
    tables = [angle_table(results, main_analysis(results))] if results.analyses else []
    freed = [name for name in results.analyses if f"angles/{name}/split_estimate" in results]
    tables += [split_table(results, name) for name in freed]
    if results.analyses and (nulls := f"angles/{main_analysis(results)}/null_tests") in results:
        tables.append(null_table(results["channels/name"].tolist(), results[nulls]))
    if "truth/angle" in results:
        tables.append(analysis_table(results))
    if results.cases:
        tables.append(index_table(results))
    return tables + bmode_tables(results)


def _rows(columns: dict[str, Array], used: Array) -> list[tuple[object, ...]]:
    return list(zip(*(column[used].tolist() for column in columns.values()), strict=True))


def _text(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    if not math.isfinite(cell):
        return "–"
    if cell and abs(cell) < 0.01:
        return f"{cell:.2e}" if abs(cell) < 0.001 else f"{cell:.4f}"
    return f"{cell:.3f}" if abs(cell) < 10 else f"{cell:.2f}"
