"""The opening of the report: precision, trust in the error bars, and the shift in r."""

import math
from dataclasses import dataclass

import numpy as np

from mpipol.arrays import Array
from mpipol.report.comparisons import Run, Source
from mpipol.results import merit, trust
from mpipol.results.datasets import BETA_IN_SHIFT
from mpipol.results.tables import bmode_notes, meets_requirement

_MOST_NAMED = 6
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_CORRECTIONS = {"rotated": "left in", "derotated": "de-rotated", "joint": "fitted jointly"}


@dataclass(frozen=True)
class Finding:
    question: str
    headline: str
    detail: str
    state: str = "open"  # or "good" or "bad"


def findings(run: Run) -> list[Finding]:
    return [
        Finding("Are the angles precise enough?", *_precision(run)),
        Finding("Can the error bars be trusted?", *_error_bars(run)),
        Finding("What is r?", *_tensor(run.source)),
        Finding("How far does r move?", *_shift(run.source)),
    ]


def _precision(run: Run) -> tuple[str, str, str]:
    fit, (need, origin) = run.fit, run.source.requirements
    if not fit.count.any():
        return "No measurement", "Every fit was flagged.", "bad"
    low, high = np.nanmin(fit.mean_sigma), np.nanmax(fit.mean_sigma)
    span = f"{low:.3g}′" if f"{low:.3g}" == f"{high:.3g}" else f"{low:.3g}′ to {high:.3g}′"
    words = _bias(run)
    if run.flagged:
        words.append(f"{run.flagged} of {run.source.count} fits were flagged.")
    if (lost := run["used"] & (fit.count == 0)).any():
        words.append(f"Never measured: {_names(run, lost)}.")
    judged = run["used"] & np.isfinite(need)
    if not judged.any():
        return f"σ = {span}", " ".join([*words, origin]), "open"
    missed = judged & ~meets_requirement(fit, need)
    if missed.any():
        words.insert(0, f"Not met: {_names(run, missed)}.")
    headline = f"{(judged & ~missed).sum()} of {judged.sum()} channels meet their requirement"
    state = "bad" if missed.any() else "open" if run.flagged else "good"
    return headline, " ".join([f"The error bars are {span}.", *words, origin]), state


def _bias(run: Run) -> list[str]:
    fit = run.fit
    if not run.source.simulated:
        return []
    if not np.isfinite(fit.bias_error).any():
        return ["Measuring a bias takes two simulations or more."]
    biased = trust.biased_channels(fit)
    largest = f"The largest bias is {fit.worst_bias:.2f}σ"
    if biased.any():
        return [f"{largest}; beyond chance: {_names(run, biased)}."]
    return [f"{largest}, and none is beyond chance."]


def _error_bars(run: Run) -> tuple[str, str, str]:
    test = trust.judge(run.fit, run["covariance"])
    if test.verdict == "not tested":
        cause = "Every fit was flagged." if run.source.simulated else "The true angles are unknown."
        return "Not tested", cause, "open"
    detail = (
        f"The pulls, (estimate − truth) / σ, have an rms of {test.pull_rms:.2f}. Right error bars "
        f"would give 1 ± {test.error:.2f}, for this many simulations of correlated channels."
    )
    if test.outliers:
        detail += f" Beyond chance on their own: {_names(run, np.array(test.outliers))}."
    if test.verdict == "consistent":
        return "Yes: they match the simulations", detail, "good"
    if test.verdict == "too few simulations":
        return "Too few simulations to tell", detail, "open"
    return f"No: they are {test.verdict}", detail, "bad"


def _missing(source: Source) -> tuple[str, str, str] | None:
    if not source.results.cases:
        return "Not computed", "It takes a [separation] table, then mpipol bmodes.", "open"
    if "bmodes/done" not in source.results:
        return "Not computed yet", f"Run mpipol bmodes on {source.label}.", "open"
    return None


def _tensor(source: Source) -> tuple[str, str, str]:
    if missing := _missing(source):
        return missing
    results, case = source.results, merit.best_case(source.results.cases)
    robust, model = (merit.tensor_summary(results, case, key) for key in ("r_robust", "r"))
    truth, state = merit.true_r(results), "open"
    lines = [f"Case {case}, with the foregrounds left free (r_robust)."]
    if robust.count:
        lines.append(
            f"95% limit: {_number(robust.upper)}. One sky gives σ = {_number(robust.sigma)}."
        )
    if robust.count and source.simulated:
        verdict = trust.judge_tensor(robust, truth)
        lines.append(
            f"This is the mean of {robust.count}, against an injected {truth:g}: {verdict}."
        )
        state = {"consistent": "good", "too few simulations": "open"}.get(verdict, "bad")
    value = _number(model.mean, model.error) if model.count > model.flagged else "flagged"
    value += f" ({model.flagged} of {source.count} are flagged)" * (model.flagged > 0)
    lines.append(f"Assuming the foreground model, r is {value}.")
    detail = "\n".join([*lines, *bmode_notes(results)])
    if not robust.count:
        return "No measurement", detail, "bad"
    return f"r = {_number(robust.mean, robust.error)}", detail, state


def _shift(source: Source) -> tuple[str, str, str]:
    if missing := _missing(source):
        return missing
    results = source.results
    if results.cases[0] != "unrotated" or len(results.cases) == 1:
        cause = "A shift takes the simulated case unrotated and one other."
        return "No shift to measure", cause, "open"
    cases = {case: merit.shift_summary(results, case) for case in results.cases[1:]}
    counts = {case: int(np.isfinite(results[f"bmodes/{case}/r"]).sum()) for case in cases}
    best = merit.best_case(results.cases)
    lines = ["The mean shift from the same sky with no miscalibration, if the angles are"]
    for case, b in cases.items():
        part = f" ({counts[case]} of {source.count} simulations)" * (counts[case] < source.count)
        lines.append(f"{_CORRECTIONS[case]}: {_number(b.shift, b.shift_error)}{part}")
    if math.isnan(cases[best].shift):
        return f"No fit with the angles {_CORRECTIONS[best]}", "\n".join(lines), "bad"
    detail = "\n".join(lines + [BETA_IN_SHIFT] * (BETA_IN_SHIFT in results.about["notes"]))
    shift = _number(cases[best].shift, cases[best].shift_error)
    return f"By {shift}, with the angles {_CORRECTIONS[best]}", detail, "open"


def _number(value: float, error: float = math.nan) -> str:
    """As (1.2 ± 0.3) × 10⁻⁴, with spaces that do not break."""
    if not math.isfinite(value):
        return "no fit"
    power = int(f"{np.fmax(abs(value), error):.1e}".partition("e")[2] or 0)
    digits = 2 if error < 0.1 * 10.0**power else 1
    text = f"{value / 10.0**power:z.{digits}f}".replace("-", "−")
    if not math.isnan(error):
        text = f"({text} ± {error / 10.0**power:.{digits}f})"
    if power:
        text += f" × 10{str(power).translate(_SUPERSCRIPTS)}"
    return text.replace(" ", "\N{NO-BREAK SPACE}")


def _names(run: Run, chosen: Array) -> str:
    names = run.source.channels[chosen].tolist()
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
