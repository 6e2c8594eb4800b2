"""Figures that test an analysis: its convergence, its pulls and its correlations."""

from collections.abc import Sequence

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from mpipol.arrays import Array, outer
from mpipol.report import style
from mpipol.report.channel_plots import draw_chance
from mpipol.report.comparisons import Run
from mpipol.report.style import Plot
from mpipol.results import merit, trust

_PULL_RANGE = 5
_MOST_CHANNELS = 24  # in the triangle
_MOST_POINTS = 200
_CELL = 8  # its width in σ


def convergence_plot(runs: Sequence[Run]) -> Plot:
    figure = style.new_figure(0.3 + 3 * len(runs))
    spaces = {"wspace": 0.08, "hspace": 0.08}
    rows = figure.subplots(len(runs), 2, squeeze=False, gridspec_kw=spaces)
    for run, (left, right) in zip(runs, rows, strict=True):
        fit, frequency = run.fit, run.source.results["channels/frequency"]
        history = run["history"][:, : max(1, run["iterations"].max()) + 1]
        first = np.isfinite(fit.estimate).any(axis=1).argmax()
        target = fit.truth if run.source.simulated else fit.estimate
        offsets = (history[first] - target[first])[: max(1, run["iterations"][first]) + 1]
        colours = ScalarMappable(Normalize(frequency.min(), frequency.max()), "viridis")
        for offset, colour in zip(offsets.T, colours.to_rgba(frequency), strict=True):
            left.plot(offset, ".-", color=colour, lw=0.9)
        figure.colorbar(colours, ax=left, label="frequency (GHz)")
        style.signed_log_scale(left, fit.sigma[first])
        left.set_ylabel(f"estimate − {'truth' if run.source.simulated else 'last'} (arcmin)")
        left.set_title(f"{run.estimator}: simulation {run.source.results['index'][first]}")

        steps = np.fmax.reduce(np.abs(np.diff(history, axis=1)) / fit.sigma[:, None], axis=2)
        curves = {"worst": np.fmax.reduce(steps), "median": merit.median(steps, 0)}
        for i, (label, curve) in enumerate(curves.items()):
            moving = np.where(curve > 0, curve, np.nan)
            right.plot(np.arange(len(curve)) + 1, moving, label=label, **style.look(1 - i))
        style.log_scale(right)
        right.set(ylabel="largest step of a channel (σ)", title="all unflagged simulations")
        right.legend()
        for axes in (left, right):
            axes.set_xlabel("iteration")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    caption = (
        "Left: each channel's angle from the starting point on. Right: how far each iteration "
        "moves the channel that moves most; a curve ends where the fits have stopped."
    )
    return Plot("convergence", "Convergence by iteration", caption, figure)


def fisher_plot(runs: Sequence[Run]) -> Plot:
    figure, names = style.new_figure(5.4), runs[0].source.channels
    top, bottom = figure.subplots(2, height_ratios=[3, 2])
    for i, run in enumerate(runs):
        fit, x = run.fit, np.arange(len(names)) + style.dodge(i, len(runs))
        look = style.estimator_look(run.estimator) | {"ls": ""}
        top.plot(x, fit.mean_sigma, ms=4, label=f"{run.estimator}: Fisher σ", **look)
        top.plot(x, fit.scatter, ms=7, mfc="none", label=f"{run.estimator}: scatter", **look)
        bottom.plot(x, fit.scatter / fit.mean_sigma, **look)
    draw_chance(bottom, min(run.fit.count.max() for run in runs) - 1)
    for axes, label in ((top, "error (arcmin)"), (bottom, "scatter / σ")):
        style.log_scale(axes)
        style.channel_axis(axes, names, labelled=axes is bottom)
        axes.set_ylabel(label)
    figure.align_ylabels()
    figure.legend(loc="outside upper center", ncols=4)
    caption = (
        "The mean Fisher error beside the scatter over the simulations, which leaves out any bias. "
        "Right error bars keep their ratio in the grey band 95% of the time."
    )
    return Plot("fisher", "Fisher against simulated errors", caption, figure)


def pull_plot(runs: Sequence[Run]) -> Plot:
    figure = style.new_figure(3.6)
    for run, axes in zip(runs, figure.subplots(1, len(runs), squeeze=False)[0], strict=True):
        fit, test = run.fit, trust.judge(run.fit, run["covariance"])
        limit = max(_PULL_RANGE, np.nanpercentile(np.abs(fit.pulls), 99))
        edges, x = np.linspace(-limit, limit, 41), np.linspace(-_PULL_RANGE, _PULL_RANGE, 201)
        looks = {
            "Fisher σ": (fit.pulls, {"fill": True, "color": style.BLUE, "alpha": 0.45}),
            "scatter": (fit.residual / fit.scatter, {"color": style.VERMILION, "lw": 1.4}),
        }
        for label, (pulls, look) in looks.items():
            if len(pulls := pulls[np.isfinite(pulls)].clip(-limit, limit)):
                density = np.histogram(pulls, edges, density=True)[0]
                axes.stairs(density, edges, label=f"in units of the {label}", **look)
        axes.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), "k--", label="unit Gaussian")
        expected = f"expected 1 ± {test.error:.2f}"
        axes.set_title(f"{run.estimator}: pull rms {test.pull_rms:.2f} ({expected})")
        axes.set(xlabel="estimate − truth (σ)", ylabel="density (1 / σ)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    caption = (
        "All channels of all simulations. Pulls beyond the axis are counted in the last "
        "bins. The channels are correlated, so the bins vary more than their counts suggest."
    )
    return Plot("pulls", "Pulls", caption, figure)


def triangle_plot(run: Run) -> Plot:
    """All the pairs of channels as cells of one set of axes, which is quick to draw."""
    fit, measured = run.fit, np.flatnonzero(run.fit.count)
    count = min(len(measured), _MOST_CHANNELS)
    chosen = measured[np.linspace(0, len(measured) - 1, count).round().astype(int)]
    covariance = merit.mean(run["covariance"], 0)[np.ix_(chosen, chosen)]
    sigma = np.sqrt(np.diag(covariance))
    correlation = (covariance / outer(sigma)).clip(-1, 1)
    points = (fit.residual[:_MOST_POINTS, chosen] / sigma / _CELL).clip(-0.5, 0.5)
    rows, columns = np.tril_indices(count, -1)

    figure = style.new_figure(min(9.6, 4 + 0.4 * count))
    axes, borders = figure.subplots(), np.arange(count + 1) - 0.5
    upper = np.where(np.tri(count, dtype=bool), np.nan, correlation)
    image = axes.pcolormesh(borders, borders, upper, cmap="RdBu_r", vmin=-1, vmax=1)
    figure.colorbar(image, label="Fisher correlation", shrink=0.5, aspect=30)
    contours = [
        _ellipse(correlation[row, column]) * level / _CELL * [1, -1] + [column, row]
        for row, column in zip(rows, columns, strict=True)
        for level in (1, 2, 3)
    ]
    axes.add_collection(LineCollection(contours, colors=style.VERMILION, linewidths=0.5, zorder=3))
    x, y = (columns + points[:, columns]).ravel(), (rows - points[:, rows]).ravel()
    axes.plot(x, y, ".", ms=min(5, 36 / count), mew=0, color=style.BLUE, rasterized=True)
    for i, value in enumerate(sigma):
        text = f"{value:.3g}′" if value > 1 else f"{value:.2g}′"
        axes.text(i, i, text, ha="center", va="center", size=7.5)
    axes.hlines(borders, borders[0], borders[-1], color="0.85", lw=0.5)
    axes.vlines(borders, borders[0], borders[-1], color="0.85", lw=0.5)
    labels = [style.channel_label(name) for name in run.source.channels[chosen]]
    axes.set_xticks(range(count), labels, rotation=50, ha="right", rotation_mode="anchor", size=9)
    axes.set_yticks(range(count), labels, size=9)
    axes.set(xlim=borders[[0, -1]], ylim=borders[[-1, 0]], aspect="equal")
    axes.set_xlabel(f"estimate − truth: each cell spans ±{_CELL // 2}σ, with σ on the diagonal")
    caption = "Below the diagonal: the 1σ, 2σ and 3σ contours of the mean Fisher covariance"
    if run.source.simulated:
        caption += f" and {len(points)} simulation(s), of which any beyond a cell is on its edge"
    caption += ". Above it: the correlation coefficients."
    if count < len(measured):
        caption += f" It shows {count} of the {len(measured)} channels, evenly spaced."
    return Plot(f"triangle_{run.estimator}", f"Correlations of {run.estimator}", caption, figure)


def _ellipse(correlation: float) -> Array:
    """The points [point, 2] at 1σ for two unit variances."""
    phase = np.linspace(0, 2 * np.pi, 41)
    return np.stack([np.cos(phase), np.cos(phase - np.arccos(correlation))], axis=1)
