"""The figures of BB and of r."""

import numpy as np

from mpipol.report import style
from mpipol.report.style import Plot
from mpipol.results import merit
from mpipol.results.store import Results

_LOOKS = {"derotated": 0, "rotated": 1, "joint": 2, "unrotated": 6}
_MOST_POINTS = 300


def bb_plot(results: Results) -> Plot:
    ell, shifted = results["bmodes/ell"], _shifted_cases(results)
    figure = style.new_figure(6.4 if shifted else 4.2)
    panels = figure.subplots(1 + bool(shifted), sharex=True, squeeze=False)[:, 0]
    top, bottom = panels[0], panels[-1]
    r = results.parameters.get("sky", {}).get("r", 0.0)
    theory = results["bmodes/theory"][1]
    sigma = np.sqrt(np.diag(results["bmodes/covariance"][1, :, 1]))
    top.plot(ell, theory, color="0.5", label=f"theory, lensed, r = {r:g}")
    means = []
    for i, case in enumerate(results.cases):
        bb, look = results[f"bmodes/{case}/bb"], style.look(_LOOKS[case])
        x = ell * np.exp(0.12 * style.dodge(i, len(results.cases)))
        means.append(merit.mean(bb, 0))
        error = sigma / np.sqrt(np.isfinite(bb).sum(axis=0).clip(1))
        top.errorbar(x, means[-1], error, ls="", ms=4, label=case, **look)
        if case in shifted:
            bottom.plot(ell, 100 * merit.median(merit.bb_residuals(results, case), 0), **look)
    if np.any(np.array(means) <= 0):
        style.signed_log_scale(top, sigma)
    else:
        style.log_scale(top)
    top.set_ylabel(r"$C_\ell^{BB}$ (µK²)")
    caption = (
        f"QML bandpowers, free of beam and noise bias: the mean of {results['bmodes/done'].sum()} "
        "map(s), with the error of that mean from the estimator's covariance."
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
    figure.legend(loc="outside upper center", ncols=5)
    return Plot("bb", "BB of the recovered CMB", caption, figure)


def r_plot(results: Results) -> Plot:
    shifted = _shifted_cases(results)
    figure = style.new_figure(3.8)
    panels = figure.subplots(1, 1 + bool(shifted), squeeze=False)[0]
    for axes, cases, key in zip(panels, (results.cases, shifted), ("r", "r_shift"), strict=False):
        for i, case in enumerate(cases):
            values, look = results[f"bmodes/{case}/{key}"][:_MOST_POINTS], style.look(_LOOKS[case])
            spread = np.linspace(-0.25, 0.1, len(values) + 2)[1:-1]
            axes.plot(i + spread, values, ls="", ms=3.5, mew=0, alpha=0.55, **look)
            b = merit.bmode_summary(results, case)
            value, error = (b.r, b.r_sigma) if key == "r" else (b.shift, b.shift_error)
            axes.errorbar(i + 0.25, value, error, ms=7, capsize=3, mfc="w", **look)
        axes.set_xticks(range(len(cases)), cases)
        axes.set_xlim(-0.6, len(cases) - 0.4)
        axes.grid(axis="y")
    sigmas = np.array([merit.bmode_summary(results, case).r_sigma for case in results.cases])
    style.signed_log_scale(panels[0], np.fmin.reduce(sigmas, keepdims=True))
    panels[0].set_ylabel("tensor-to-scalar ratio r")
    caption = "Filled: each map's best r. Open: their mean, with the error σ(r) of one sky."
    if "truth/angle" in results:
        panels[0].axhline(results.parameters["sky"]["r"], color="0.4", ls="--", lw=0.8)
        caption += " The dashed line is the simulated r."
    if shifted:
        shifts = np.array([results[f"bmodes/{case}/r_shift"] for case in shifted])
        style.signed_log_scale(panels[1], np.fmin.reduce(np.abs(shifts)))
        panels[1].set_ylabel("shift in r from unrotated")
        caption += " Right: each simulation's shift, and the mean with its error."
    return Plot("r", "The tensor-to-scalar ratio", caption, figure)


def _shifted_cases(results: Results) -> list[str]:
    """The cases that can be set against `unrotated`."""
    cases = results.cases
    return [case for case in cases if case != "unrotated"] if "unrotated" in cases else []
