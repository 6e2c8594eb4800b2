"""A user's own CMB spectra, as CAMB and CosmoMC write them."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mpipol.errors import InputError
from mpipol.files.text import read_table
from mpipol.sky.cmb import Theory, cmb_theory

_MOST_OFF = 10  # a factor from the Planck spectra, beyond which the unit must be wrong
_MOST_OFF_TENSORS = 3  # or their r is not 1


def read_theory(
    path: str | Path, lmax: int, *, cosmology: Mapping[str, float] | None = None
) -> Theory:
    """Spectra up to `lmax` from a table of D_ℓ = ℓ(ℓ+1) C_ℓ / 2π in µK².

    The columns are `L` or `ell`, and the lensed `EE` and `BB` with no tensors. `EE_tensor` and
    `BB_tensor`, for r = 1, may follow; without them the tensors are those of the `cosmology`.
    """
    path = Path(path)
    columns, rows = read_table(path, ("ee", "bb"))
    first = next((name for name in ("ell", "l") if name in columns), "")
    if not first or not {"ee", "bb"} <= set(columns) or not rows:
        raise InputError(f"{path}: a table of spectra needs the columns L, EE and BB, and rows.")
    ell = np.array([row.number(first) for row in rows])
    wanted = np.arange(2, lmax + 1)
    if missing := np.setdiff1d(wanted, ell).tolist():
        raise InputError(f"{path}: there is no row for ℓ = {missing[0]}; 2 to {lmax} are needed.")
    if len(set(ell)) < len(ell):
        raise InputError(f"{path}: a multipole appears twice.")
    rows = [rows[i] for i in np.argsort(ell) if ell[i] in wanted]
    usual = cmb_theory(lmax, cosmology=cosmology)
    spectra = np.array([usual.scalar, usual.tensor]).reshape(4, -1)
    for cl, name in zip(spectra, ("ee", "bb", "ee_tensor", "bb_tensor"), strict=True):
        if name not in columns:
            continue
        values = np.array([row.number(name) for row in rows]) * 2 * np.pi / (wanted * (wanted + 1))
        if np.any(bad := values <= 0 if "tensor" not in name else values < 0):
            raise rows[bad.argmax()].error(name, "a spectrum must be above 0.")
        ratio = np.median(values[:300] / cl[2:302])
        most = _MOST_OFF_TENSORS if "tensor" in name else _MOST_OFF
        if not 1 / most < ratio < most:
            raise InputError(
                f"{path}: {name.upper()} is {ratio:.3g} times Planck's. It must be "
                "D_ℓ = ℓ(ℓ+1) C_ℓ / 2π in µK², with all of the lensing, and tensors for r = 1."
            )
        cl[2:] = values
    # TT is the cosmology's, and so is the correlation of T with E.
    assert usual.temperature is not None
    temperature = usual.temperature.copy()
    temperature[1, 2:] *= np.sqrt(spectra[0, 2:] / usual.scalar[0, 2:])
    return Theory(spectra[:2], spectra[2:], temperature)
