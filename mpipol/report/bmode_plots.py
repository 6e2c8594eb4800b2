"""The figures of BB and of r. Flagged values are left out."""

import numpy as np
from matplotlib.axes import Axes

from mpipol.report import style
from mpipol.report.style import Plot
from mpipol.results import merit
from mpipol.results.store import Results
from mpipol.results.tables import TENSOR_LABELS

_LOOKS = {"derotated": 0, "rotated": 1, "joint": 2, "unrotated": 6}
_MOST_POINTS = 300
_MOST_CURVES = 20


def bb_plot(results: Results) -> Plot:
    ell, shifted = results["bmodes/ell"], _shifted_cases(results)
    figure = style.new_figure(6.4 if shifted else 4.2)
    panels = figure.subplots(1 + bool(shifted), sharex=True, squeeze=False)[:, 0]
    top, bottom = panels[0], panels[-1]
    theory, best = results["bmodes/theory"][1], merit.best_case(results.cases)
    top.plot(
        ell, theory, color="0.5", label=f"theory, r = {np.nan_to_num(merit.true_r(results)):g}"
    )
    series = {case: (case, "r", "bb", style.look(_LOOKS[case])) for case in results.cases}
    series[f"{best}, foregrounds free"] = (best, "r_robust", "bb_robust", style.look(3))
    sigma, means = np.sqrt(np.diag(results["bmodes/covariance"][1, :, 1])), [theory]
    for i, (label, (case, key, name, look)) in enumerate(series.items()):
        if count := np.isfinite(bb := merit.believed(results, case, key, name)).all(axis=-1).sum():
            stored = results.get(f"bmodes/{case}/{name}_covariance", np.diag(sigma**2)[None])
            error = np.sqrt(np.diag(merit.mean(stored, 0)) / count)
            means.append(np.where(merit.tested_bands(results), merit.mean(bb, 0), np.nan))
            x = ell * np.exp(0.12 * style.dodge(i, len(series)))
            top.errorbar(x, means[-1], error, ls="", ms=4, label=label, **look)
    for case in shifted:
        change = 100 * merit.median(merit.bb_residuals(results, case), 0)
        bottom.plot(
            ell,
            change,
            label=None if case in top.get_legend_handles_labels()[1] else case,
            **style.look(_LOOKS[case]),
        )
    if np.any(np.array(means) <= 0):
        style.signed_log_scale(top, theory)
    else:
        style.log_scale(top)
    top.set_ylabel(r"$C_\ell^{BB}$ (µK²)")
    caption = (
        "Bandpowers, free of the beam and the noise: the mean of the maps that are not flagged, "
        "with the error of that mean. All but “foregrounds free” assume the foreground model."
    )
    if shifted:
        style.log_scale(bottom)
        bottom.set_ylabel(r"$|\Delta C_\ell^{BB} / C_\ell^{BB}|$ (%)")
        caption += " Bottom: the median change from unrotated, which has the same CMB and noise."
    style.log_scale(bottom, "x")
    bottom.set_xlabel("multipole ℓ")
    for axes in panels:
        axes.grid()
    figure.align_ylabels()
    figure.legend(loc="outside upper center", ncols=6)
    return Plot("bb", "BB of the recovered CMB", caption, figure)


def r_plot(results: Results) -> Plot:
    shifted = _shifted_cases(results)
    figure = style.new_figure(3.8)
    panels = figure.subplots(1, 2 + bool(shifted))
    for axes, (key, label) in zip(panels, TENSOR_LABELS.items(), strict=False):
        found = {case: merit.tensor_summary(results, case, key) for case in results.cases}
        for i, (case, each) in enumerate(found.items()):
            _column(axes, i, case, merit.believed(results, case, key), each.mean, each.sigma)
            if each.flagged:
                place = {"transform": axes.get_xaxis_transform(), "ha": "center", "size": 8}
                axes.text(i, 0.95, f"{each.flagged} flagged", **place)
        if "truth/angle" in results:
            axes.axhline(merit.true_r(results), color="0.4", ls="--", lw=0.8)
        style.signed_log_scale(
            axes, np.fmin.reduce([each.sigma for each in found.values()], keepdims=True)
        )
        _label(axes, results.cases, label)
    caption = "Filled: each map's best r. Open: their mean, with the error σ of one sky."
    caption += " The dashed line is the injected r." * ("truth/angle" in results)
    for i, case in enumerate(shifted):
        b = merit.shift_summary(results, case)
        _column(panels[2], i, case, results[f"bmodes/{case}/r_shift"], b.shift, b.shift_error)
    if shifted:
        shifts = np.array([results[f"bmodes/{case}/r_shift"] for case in shifted])
        style.signed_log_scale(panels[2], np.fmin.reduce(np.abs(shifts)))
        _label(panels[2], shifted, "shift in r from unrotated")
        caption += " Right: each simulation's shift, and the mean with its error."
    return Plot("r", "The tensor-to-scalar ratio", caption, figure)


def likelihood_plot(results: Results) -> Plot:
    figure, case = style.new_figure(3.4), merit.best_case(results.cases)
    for axes, (key, label) in zip(figure.subplots(1, 2), TENSOR_LABELS.items(), strict=True):
        every = merit.believed(results, case, key, f"{key}_curve")
        curves = [each for each in every if np.isfinite(each).all()][:_MOST_CURVES]
        for i, (r, likelihood) in enumerate(curves):
            axes.plot(r, likelihood, color=style.BLUE, lw=0.7 if i else 2, alpha=0.35 if i else 1)
        if not curves:
            axes.text(0.5, 0.5, "flagged", ha="center", transform=axes.transAxes)
            axes.set_xticks([])
        elif "truth/angle" in results:
            axes.axvline(merit.true_r(results), color="0.4", ls="--", lw=0.8)
        axes.set(xlabel=label, ylabel="likelihood over its peak", ylim=(0, 1.05))
    caption = f"Case {case}. r may be negative here; the 95% limit counts only r ≥ 0."
    if "truth/angle" in results:
        caption += f" There is a curve for each of up to {_MOST_CURVES} simulations."
        caption += " The dashed line is the injected r."
    return Plot("likelihood", "The likelihood of r", caption, figure)


def _column(
    axes: Axes, place: int, case: str, values: np.ndarray, mean: float, error: float
) -> None:
    values, look = values[:_MOST_POINTS], style.look(_LOOKS[case])
    spread = np.linspace(-0.25, 0.1, len(values) + 2)[1:-1]
    axes.plot(place + spread, values, ls="", ms=3.5, mew=0, alpha=0.55, **look)
    axes.errorbar(place + 0.25, mean, error, ms=7, capsize=3, mfc="w", **look)


def _label(axes: Axes, cases: list[str], label: str) -> None:
    axes.set_xticks(range(len(cases)), cases, size=8.5)
    axes.set(xlim=(-0.6, len(cases) - 0.4), ylabel=label)
    axes.grid(axis="y")


def _shifted_cases(results: Results) -> list[str]:
    """The cases that can be set against `unrotated`."""
    cases = results.cases
    return [case for case in cases if case != "unrotated"] if "unrotated" in cases else []
