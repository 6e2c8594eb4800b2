"""The figures of a forecast: requirement against achieved error, and a scan."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mpipol.forecasting.prediction import Forecast, typical
from mpipol.report import style
from mpipol.units import ARCMIN


def draw_forecast(path: Path, found: Forecast) -> None:
    with style.applied():
        forecast_figure(found).savefig(path)


def forecast_figure(found: Forecast) -> Figure:
    figure = style.new_figure(4.4)
    axes, x = figure.subplots(), np.arange(len(found.channels))
    kinds = [
        (found.requirement, "k", "independent errors"),
        (found.correlated_requirement, style.ORANGE, "errors correlated within a telescope"),
    ]
    for need, colour, label in kinds[: 1 if np.allclose(kinds[0][0] / kinds[1][0], 1) else 2]:
        axes.hlines(
            need / ARCMIN, x - 0.4, x + 0.4, colour, lw=1.8, label=f"requirement for {label}"
        )
    axes.plot(found.sigma / ARCMIN, ls="", label="self-calibration error", **style.look(0))
    style.channel_axis(axes, np.array(found.channels))
    style.log_scale(axes)
    left = found.shift_left[0]
    title = f"The budget on the shift in r is {found.budget:.2g}"
    title += f"; self-calibration leaves {left:.2g}" * (left == left)
    axes.set(ylabel="angle (arcmin)", title=title)
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def draw_scan(path: Path, key: str, values: Sequence[str], found: Sequence[Forecast]) -> None:
    panels = {
        "angle (arcmin), mean over the channels": {
            "self-calibration error": [typical(each.sigma) for each in found],
            "requirement": [typical(each.requirement) for each in found],
        },
        "σ(r)": {
            "foregrounds free": [each.r_robust_sigma for each in found],
            "assuming the model": [each.r_sigma for each in found],
        },
        "mean shift in r": {
            "after self-calibration": [each.shift_left[0] for each in found],
            "budget": [each.budget for each in found],
        },
    }
    with style.applied():
        figure = style.new_figure(3.8)
        for axes, (label, series) in zip(figure.subplots(1, 3), panels.items(), strict=True):
            for number, (name, points) in enumerate(series.items()):
                axes.plot(points, label=name, **style.look(number))
            axes.set_xticks(range(len(values)), [style.channel_label(each) for each in values])
            axes.set(xlabel=style.plain(key), ylabel=label)
            axes.grid(axis="y")
            style.log_scale(axes)
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1))
        figure.savefig(path)
