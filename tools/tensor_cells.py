"""The matrix of campaigns in which r is set against the injected value.

Every pair of settings is in at least one cell. The tests run a small version.
"""

import math
from typing import NamedTuple

from targets import Figure

from mpipol.results import merit

# Six bands that resemble the Simons Observatory's small telescopes (Ade et al. 2019).
SIX_BANDS = """name,frequency_ghz,fwhm_arcmin,depth_uk_arcmin,angle_sigma_arcmin
LF27,27,91,49,30
LF39,39,63,30,30
MF93,93,30,3.7,30
MF145,145,17,4.7,30
UHF225,225,11,8.9,30
UHF280,280,9,23,30
"""


class Cell(NamedTuple):
    survey: str  # "litebird" under a mask, or "ground" under a hit map
    sky: str  # a PySM preset, "constant" or "varying": the built-in Galaxy's indices
    clusters: int
    nside: int
    r: float

    @property
    def name(self):
        return "_".join(map(str, self))

    @property
    def is_the_model(self):
        return self.sky in ("s0d0", "constant")

    def settings(self, folder, mask, hits):
        nside = max(2 * self.nside, 32 if self.nside < 16 else 64)
        settings = [f"sky.r={self.r}", f"observation.nside={nside}", "angles.robust.bins=12"]
        settings += [f"separation.nside={self.nside}", f"separation.clusters={self.clusters}"]
        settings += ["separation.cases=derotated", "separation.sampler=gaussian"]
        settings.append("separation.foreground_maps=false")
        if self.sky in ("constant", "varying"):
            settings.append(f"sky.varying_indices={str(self.sky == 'varying').lower()}")
        else:
            settings.append(f"sky.foregrounds={self.sky}")
        if self.survey == "litebird":
            return [*settings, "observation.level=harmonic", f"separation.mask={mask}"]
        (table := folder / "six_bands.csv").write_text(SIX_BANDS)
        return [*settings, f"instrument={table}", f"observation.hits={hits}", "separation.mask=1"]


CELLS = [
    Cell("litebird", "s0d0", 1, 64, 0),
    Cell("litebird", "s0d0", 24, 16, 0),
    Cell("litebird", "s0d0", 200, 32, 0),
    Cell("litebird", "s0d0", 200, 64, 0.01),
    Cell("litebird", "s1d1", 24, 64, 0),
    Cell("litebird", "s1d1", 200, 16, 0.01),
    Cell("litebird", "varying", 1, 16, 0),
    Cell("ground", "s0d0", 1, 32, 0),
    Cell("ground", "s0d0", 24, 16, 0.01),
    Cell("ground", "s0d0", 200, 64, 0),
    Cell("ground", "s1d1", 1, 32, 0.01),
    Cell("ground", "varying", 24, 32, 0),
    Cell("ground", "varying", 200, 64, 0.01),
]


def figures(cell, results, scatter=0.2):
    """r_robust must hold everywhere. So must r, unless it is flagged on a sky of another model."""
    for key in ("r_robust", "r"):
        fit, label = merit.tensor_summary(results, "derotated", key), f"{cell.name}: {key}"
        share = fit.flagged / len(results.rows)
        must_hold = key == "r_robust" or cell.is_the_model
        yield Figure(f"{label}, share flagged", share, high=0.05 if must_hold else math.inf)
        if share >= 0.9 and not must_hold:
            continue
        chance = 2 / math.sqrt(fit.count)  # twice a mean's sampling error, in σ
        yield Figure(f"{label}, σ", fit.sigma)
        bias = (fit.mean - cell.r) / fit.sigma
        yield Figure(f"{label}, bias in σ", bias, -0.5 - chance, 0.5 + chance)
        yield Figure(f"{label}, scatter in σ", fit.scatter / fit.sigma, 1 - scatter, 1 + scatter)
        inside = 1.5 * chance * math.sqrt(0.68 * 0.32)
        yield Figure(f"{label}, in the 68% interval", fit.inside, 0.68 - inside, 0.68 + inside)
        if cell.r:  # a limit is always above 0
            least = 0.95 - 1.5 * chance * math.sqrt(0.95 * 0.05)
            yield Figure(f"{label}, below the 95% limit", fit.covered, least)
