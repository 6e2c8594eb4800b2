"""The figure of EB before and after the measured angles are undone, and of β against α."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from mpipol.angles.angle_fit import AngleFit
from mpipol.angles.bandpowers import Problem
from mpipol.arrays import Array, diagonal, symmetric_root
from mpipol.instrument.cross_spectra import Spectra
from mpipol.sphere.spectra import bin_average, bin_edges, blocks, derotate, merge_bins
from mpipol.units import ARCMIN, DEGREE

_MOST_PANELS = 36
_MOST_SPECTRA = 12
_BINS = 20


# For each spectrum's name: ℓ, then its values before and after, and their error [4, bin].
EbChange = dict[str, Array]


def change_in_spectra(spectra: Spectra, angles: Array, lmin: int) -> EbChange:
    """Each channel's own EB."""
    edges = merge_bins(bin_edges(lmin, spectra.lmax, _BINS), 20)
    binned, ell = bin_average(spectra.cl, edges), (edges[1:] + edges[:-1] - 1) / 2
    ee, bb, after = (diagonal(block) for block in blocks(derotate(binned, angles)))
    sigma = np.sqrt(ee * bb / (np.diff(edges**2)[:, None] * spectra.coverage.mixed))
    columns = np.array([diagonal(blocks(binned)[2]), after, sigma])
    return {
        f"EB {name}": np.r_[[ell], columns[..., i]]
        for i, name in enumerate(spectra.instrument.names)
    }


def change_in_bandpowers(problem: Problem, angles: Array) -> EbChange:
    """Each spectrum that was fitted. Of many, only any of a tracer with itself."""
    data, rows = problem.data, problem.rows
    sigma = np.sqrt(np.diag(problem.covariance(angles)))
    columns = np.array([data.ell[rows.bin], data.values[rows.eb], problem.residual(angles), sigma])
    spectra = rows.spectra(data.channels)
    own = {name: each for name, each in spectra.items() if rows.i[each[0]] == rows.j[each[0]]}
    return {
        name: columns[:, each]
        for name, each in ((len(spectra) > _MOST_SPECTRA and own) or spectra).items()
    }


def draw_eb(path: Path, change: EbChange | None, fit: AngleFit) -> None:
    """A panel for each spectrum, in units of the bins' errors so that all scales show; then β."""
    from matplotlib.figure import Figure  # slow to import, and most runs draw nothing

    from mpipol.report.style import BLUE, VERMILION

    names, has_beta = list(change or ())[:_MOST_PANELS], not fit.includes_birefringence
    count = max(1, len(names) + has_beta)
    columns = math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(3.5 + 2.6 * columns, 2.2 + 2.0 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    angles = {
        f"EB {name}": (a / ARCMIN, s / ARCMIN)
        for name, a, s in zip(fit.channels, fit.angle, fit.sigma, strict=True)
    }
    for number, (name, axes) in enumerate(zip(names, panels, strict=False)):
        assert change
        ell, before, after, sigma = change[name]
        title, angle = name, angles.get(name, (0, 0))
        if name in angles:
            title += ": flagged" if np.isnan(angle[0]) else f": {angle[0]:.1f}′ ± {angle[1]:.1f}′"
        after = after + 0 * angle[0]
        axes.axhspan(-1, 1, color="0.9", label="±1σ")
        axes.plot(ell, before / sigma, "s", ms=4, mfc="none", color=VERMILION, label="observed")
        axes.plot(ell, (before - after) / sigma, color=VERMILION, lw=1, label="the fitted rotation")
        axes.plot(ell, after / sigma, "o", ms=3, color=BLUE, label="after de-rotation")
        axes.set_title(title, fontsize=10, parse_math=False)
        axes.set(
            xlabel="multipole ℓ" * (number + columns >= count),
            ylabel="spectrum / σ" * (number % columns == 0),
        )
    if has_beta:
        _draw_contours(panels[len(names)], fit, BLUE)
    for axes in panels[count:]:
        axes.remove()
    caption = []
    if fit.estimator == "robust" or (has_beta and names):
        caption.append("The foregrounds' own EB stays after de-rotation.")
    if change and len(names) < len(change):
        caption.append(f"These are the first {len(names)} of {len(change)} spectra.")
    figure.supxlabel("\n".join(caption), fontsize=10)
    if names:
        figure.legend(
            *panels[0].get_legend_handles_labels(),
            loc="outside upper center",
            ncols=4 if columns > 1 else 2,
        )
    figure.savefig(path, dpi=130)


def _draw_contours(axes: Any, fit: AngleFit, colour: str) -> None:
    """The 68% and 95% regions of β and the channels' mean α, weighted by their errors."""
    known = np.isfinite(fit.angle)
    weights = fit.sigma[known] ** -2 / (fit.sigma[known] ** -2).sum()
    crossed = weights @ np.asarray(fit.birefringence_covariance)[known]
    covariance = [
        [weights @ fit.covariance[np.ix_(known, known)] @ weights, crossed],
        [crossed, fit.birefringence_sigma**2],
    ]
    centre, phase = (
        np.array([[weights @ fit.angle[known]], [fit.birefringence]]),
        np.linspace(0, 2 * np.pi, 200),
    )
    circle = symmetric_root(np.array(covariance)) @ [np.cos(phase), np.sin(phase)]
    for chance in (0.95, 0.68):
        axes.fill(
            *(centre + np.sqrt(-2 * np.log(1 - chance)) * circle) / DEGREE,
            color=colour,
            alpha=0.3,
            lw=0,
        )
    axes.axhline(0, color="0.4", lw=0.8)
    beta, sigma = fit.birefringence / DEGREE, fit.birefringence_sigma / DEGREE
    title = f"β = {beta:.2f}° ± {sigma:.2f}°; 68% and 95%"
    axes.set_title(title, fontsize=10)
    axes.set(xlabel="mean α (degrees)", ylabel="β (degrees)")
