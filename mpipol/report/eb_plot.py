"""The figure of EB before and after the measured angles are undone."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpipol.angles.angle_fit import AngleFit
from mpipol.angles.bandpowers import Bandpowers, StackedEb, derotated_eb
from mpipol.arrays import Array, diagonal
from mpipol.instrument.cross_spectra import Spectra
from mpipol.sky.cmb import Theory
from mpipol.sphere.spectra import bin_average, bin_edges, blocks, derotate, merge_bins
from mpipol.units import ARCMIN

_MOST_PANELS = 36
_BINS = 20


@dataclass(frozen=True, eq=False)
class EbChange:
    """Each channel's own EB [bin, channel] in µK²."""

    ell: Array
    before: Array
    after: Array
    sigma: Array


def change_in_spectra(spectra: Spectra, angles: Array, lmin: int) -> EbChange:
    edges = merge_bins(bin_edges(lmin, spectra.lmax, _BINS), 20)
    binned = bin_average(spectra.cl, edges)
    ee, bb, after = (diagonal(block) for block in blocks(derotate(binned, angles)))
    sigma = np.sqrt(ee * bb / (np.diff(edges**2)[:, None] * spectra.coverage.mixed))
    return EbChange((edges[1:] + edges[:-1] - 1) / 2, diagonal(blocks(binned)[2]), after, sigma)


def change_in_bandpowers(data: Bandpowers, angles: Array) -> EbChange:
    after, covariance = derotated_eb(data, angles)
    filled = np.full((3, *data.complete.shape), np.nan)
    before = blocks(data.matrix)[2][data.complete]
    filled[:, data.complete] = before, after, np.sqrt(np.diag(covariance))
    return EbChange(data.ell, *diagonal(filled))


def change_in_stack(data: StackedEb, theory: Theory, angle: Array) -> EbChange:
    after = data.cl - np.sin(4 * angle) / 2 * data.template(theory)
    columns = np.array([data.cl, after, data.sigma])[..., None]
    return EbChange((data.first + data.last) / 2, *columns)


def draw_eb(path: Path, change: EbChange, fit: AngleFit) -> None:
    """A panel for each channel, in units of the bins' errors so that all scales show."""
    from matplotlib.figure import Figure  # slow to import, and most runs draw nothing

    from mpipol.report.style import BLUE, VERMILION

    names = fit.channels[:_MOST_PANELS]
    columns = math.ceil(math.sqrt(len(names)))
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(3.5 + 2.3 * columns, 1.8 + 1.7 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, squeeze=False).ravel()
    for i, (name, axes) in enumerate(zip(names, panels, strict=False)):
        sigma = change.sigma[:, i]
        axes.axhspan(-1, 1, color="0.9", label="±1σ")
        before = change.before[:, i] / sigma
        axes.plot(change.ell, before, "s", mfc="none", color=VERMILION, label="before")
        after = change.after[:, i] / sigma
        angle = f"{fit.angle[i] / ARCMIN:.1f}′ ± {fit.sigma[i] / ARCMIN:.1f}′"
        if np.isnan(fit.angle[i]):
            after, angle = after * np.nan, "flagged"
        axes.plot(change.ell, after, "o", ms=3, color=BLUE, label="after de-rotation")
        axes.set_title(f"{name}: {angle}", fontsize=10, parse_math=False)
        axes.tick_params(labelbottom=i + columns >= len(names))
    for axes in panels[len(names) :]:
        axes.remove()
    caption = ["multipole ℓ"]
    if fit.estimator == "robust":
        caption.append("The foregrounds' own EB stays after de-rotation.")
    if len(names) < len(fit.channels):
        caption.append(f"These are the first {len(names)} of {len(fit.channels)} channels.")
    figure.supxlabel("\n".join(caption))
    figure.supylabel(r"$C_\ell^{EB}\,/\,\sigma$")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=130)
