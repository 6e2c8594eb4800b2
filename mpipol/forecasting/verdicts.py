"""A forecast's verdict on each channel, for the terminal and the report."""

import numpy as np

from mpipol.forecasting.prediction import Forecast
from mpipol.results.tabular import Table
from mpipol.units import ARCMIN


def verdicts(found: Forecast) -> list[str]:
    return [
        "self-calibration is enough"
        if np.isnan(need)
        else f"needs a ground calibration to {need:.2g}′"
        for need in found.ground_calibration / ARCMIN
    ]


def forecast_table(found: Forecast) -> Table:
    angles = np.array([found.sigma, found.requirement, found.correlated_requirement]) / ARCMIN
    rows = list(zip(found.channels, *angles.tolist(), verdicts(found), strict=True))
    header = ["channel", "self-calibration σ", "required if independent", "required if correlated"]
    title = f"Angles in arcmin, for a budget of {found.budget:g} on the mean shift in r"
    legend = "Correlated means the same error, in σ, throughout each telescope."
    if np.any(np.isnan(found.ground_calibration) & (found.sigma > found.requirement)):
        legend += (
            " A σ above its requirement can be enough: self-calibration errors are nearly the "
            "same in all the channels, and a common angle lets no foreground through."
        )
    return Table("forecast", title, [*header, "verdict"], rows, legend)
