"""Format 1 of the results file: each dataset's axes, unit and type. docs/results.md explains them.

A dataset whose first axis is `simulation` has a row for each, which counts once `done` is set.
"""

from fnmatch import fnmatchcase
from typing import NamedTuple

FORMAT_VERSION = 1


class Dataset(NamedTuple):
    axes: str
    unit: str
    dtype: str = "f8"

    @property
    def has_rows(self) -> bool:
        return self.axes.startswith("simulation")


_INDICES = "1, 1, K"
DATASETS = {
    "done": Dataset("simulation", "1", "?"),
    "index": Dataset("simulation", "1", "i8"),
    "channels/name": Dataset("channel", "text", "text"),
    "channels/telescope": Dataset("channel", "text", "text"),
    "channels/frequency": Dataset("channel", "GHz"),
    "channels/fwhm": Dataset("channel", "arcmin"),
    "channels/depth": Dataset("channel", "uK_CMB arcmin"),
    "channels/requirement": Dataset("channel", "arcmin"),
    "sky/foregrounds": Dataset("frequency stokes pixel", "uK_CMB", "f4"),
    "sky/frequency": Dataset("frequency", "GHz"),
    "sky/weight": Dataset("pixel", "1", "f4"),
    "truth/angle": Dataset("simulation channel", "arcmin"),
    "truth/spectral": Dataset("index", _INDICES),
    "truth/cmb": Dataset("simulation stokes pixel", "uK_CMB", "f4"),
    "angles/*/used": Dataset("channel", "1", "?"),
    "angles/*/estimate": Dataset("simulation channel", "arcmin"),
    "angles/*/covariance": Dataset("simulation channel channel", "arcmin2"),
    "angles/*/chi2": Dataset("simulation", "1"),
    "angles/*/dof": Dataset("simulation", "1", "i8"),
    "angles/*/flags": Dataset("simulation", "1", "i4"),
    "angles/*/iterations": Dataset("simulation", "1", "i4"),
    "angles/*/history": Dataset("simulation iteration channel", "arcmin", "f4"),
    "angles/*/birefringence": Dataset("simulation", "arcmin"),
    "angles/*/birefringence_sigma": Dataset("simulation", "arcmin"),
    "angles/*/includes_birefringence": Dataset("simulation", "1", "?"),
    "separation/cluster": Dataset("pixel", "1", "i4"),
    "separation/label": Dataset("cluster", "1", "i8"),
    "separation/weight": Dataset("pixel", "1", "f4"),
    "separation/beam": Dataset("ell", "1"),
    "separation/*/spectral": Dataset("simulation cluster index", _INDICES),
    "separation/*/spectral_sigma": Dataset("simulation cluster index", _INDICES),
    "separation/*/spectral_mean": Dataset("simulation cluster index", _INDICES),
    "separation/*/spectral_history": Dataset("simulation iteration cluster index", _INDICES),
    "separation/*/autocorrelation": Dataset("simulation cluster", "steps"),
    "separation/*/acceptance": Dataset("simulation cluster", "1"),
    "separation/*/chi2": Dataset("simulation cluster", "1"),
    "separation/*/dof": Dataset("simulation cluster", "1"),
    "separation/*/flags": Dataset("simulation cluster", "1", "i4"),
    "separation/*/cmb": Dataset("simulation stokes pixel", "uK_CMB", "f4"),
    "separation/*/synchrotron": Dataset("simulation stokes pixel", "uK_RJ at 150 GHz", "f4"),
    "separation/*/dust": Dataset("simulation stokes pixel", "uK_RJ at 150 GHz", "f4"),
    "separation/*/noise": Dataset("simulation cluster component", "uK_CMB, uK_RJ, uK_RJ"),
    "separation/*/cmb_noise_cl": Dataset("simulation ell", "uK_CMB2"),
    "separation/joint/angle": Dataset("simulation channel", "arcmin"),
    "separation/joint/angle_sigma": Dataset("simulation channel", "arcmin"),
    "separation/joint/angle_covariance": Dataset("simulation channel channel", "arcmin2"),
    "separation/joint/angle_history": Dataset("simulation iteration channel", "arcmin"),
    "separation/joint/angle_autocorrelation": Dataset("simulation", "steps"),
    "separation/joint/angle_acceptance": Dataset("simulation", "1"),
    "separation/joint/differences_only": Dataset("simulation", "1", "?"),
    "bmodes/done": Dataset("simulation", "1", "?"),
    "bmodes/ell": Dataset("band", "1"),
    "bmodes/edges": Dataset("edge", "1", "i8"),
    "bmodes/covariance": Dataset("spectrum band spectrum band", "uK_CMB4"),
    "bmodes/windows": Dataset("spectrum band spectrum ell", "1"),
    "bmodes/theory": Dataset("spectrum band", "uK_CMB2"),
    "bmodes/*/ee": Dataset("simulation band", "uK_CMB2"),
    "bmodes/*/bb": Dataset("simulation band", "uK_CMB2"),
    "bmodes/*/eb": Dataset("simulation band", "uK_CMB2"),
    "bmodes/*/r": Dataset("simulation", "1"),
    "bmodes/*/r_sigma": Dataset("simulation", "1"),
    "bmodes/*/r_interval": Dataset("simulation end", "1"),
    "bmodes/*/r_upper": Dataset("simulation", "1"),
    "bmodes/*/r_shift": Dataset("simulation", "1"),
}


def describe(name: str) -> Dataset:
    return next(spec for pattern, spec in DATASETS.items() if fnmatchcase(name, pattern))
