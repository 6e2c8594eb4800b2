"""`mpipol angles`: from maps, SACC bandpowers or one EB spectrum to a table or JSON."""

import json
import math
import re
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpipol.angles.bandpowers import fit_bandpowers, fit_stacked
from mpipol.angles.estimate import estimate_angles, finish, plan_fit
from mpipol.angles.prior import table_prior
from mpipol.angles.result import AngleFit
from mpipol.cli.terminal import print_table
from mpipol.errors import InputError
from mpipol.files.bandpowers import read_bandpowers, read_stacked_eb
from mpipol.files.cache import cmb_theory
from mpipol.files.channels import read_channels
from mpipol.files.maps import ChannelMaps, read_maps, write_channel_maps
from mpipol.files.text import read_text
from mpipol.harmonics import rotate
from mpipol.instrument import Instrument
from mpipol.observed import default_lmax, measure_spectra
from mpipol.report import eb
from mpipol.report.tables import Table
from mpipol.spectra import Spectra
from mpipol.units import ARCMIN, DEGREE

FLAGGED = 3  # the exit code when no angle was measured


def angles(args: Namespace) -> int:
    if args.figure and args.figure.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--figure {args.figure}: the name must end in .png, .pdf or .svg.")
    if args.figure and not args.figure.parent.is_dir():
        raise InputError(f"--figure {args.figure}: the folder does not exist.")
    if args.derotate and args.derotate.is_file():
        raise InputError(f"--derotate {args.derotate}: that is a file, and a folder is needed.")
    fit, change = _reader(args.input)(args)
    if args.json:
        print(json.dumps(_as_json(fit), indent=1))
    else:
        _print_fit(fit)
    if args.figure:
        eb.draw_eb(args.figure, change, fit)
    return 0 if np.isfinite(fit.angle).any() else FLAGGED


def fit_maps(
    args: Namespace, instrument: Instrument, maps: ChannelMaps, mask: Path | None, beta: bool
) -> tuple[AngleFit, Spectra]:
    """The angles of a table's maps, with the options that `angles` and `separate` share."""
    lmin = 3 if args.lmin is None else args.lmin
    lmax = default_lmax(maps.band_limit) if args.lmax is None else args.lmax
    plan_fit(instrument, args.estimator, lmin, lmax, args.bins, args.binning, args.iterations)
    if not 0 <= args.apodization_deg <= 45:
        raise InputError(
            f"--apodization-deg is {args.apodization_deg}; it must be 0 to 45 degrees."
        )
    spectra = measure_spectra(
        maps,
        instrument,
        lmax=lmax,
        mask=maps.read_beside(mask) if mask else None,
        hits=maps.read_beside(args.hits) if args.hits else None,
        apodization=args.apodization_deg * DEGREE,
    )
    fit = estimate_angles(
        spectra,
        estimator=args.estimator,
        lmin=lmin,
        bins=args.bins,
        binning=args.binning,
        common=args.common,
        prior=table_prior(instrument),
        birefringence=beta,
        theory=cmb_theory(lmax) if beta else None,
        iterations=args.iterations,
    )
    fit = fit.noting(*maps.notes)
    if spectra.coverage.signal < 1:
        fit = fit.noting(f"The effective sky fraction is {spectra.coverage.mixed:.1%}.")
    return fit, spectra


def _reader(path: Path) -> Any:
    """What kind of input this is, by what it holds."""
    if path.is_file():
        with path.open("rb") as file:
            if file.read(6).startswith((b"SIMPLE", b"\x1f\x8b")):
                return _from_sacc
    text = read_text(path)
    is_table = re.search(r"(?i)frequency|fwhm|\.fits", text) and re.search(r"(?i)\bname\b", text)
    numbers_only = re.search(r"(?m)^[\s\"]*\d[-+\d\s.,;|eE\"]*$", text)
    return _from_stack if numbers_only and not is_table else _from_maps


def _from_maps(args: Namespace) -> tuple[AngleFit, eb.EbChange]:
    instrument = read_channels(args.input)
    maps = read_maps(instrument)
    fit, spectra = fit_maps(args, instrument, maps, args.mask, args.birefringence)
    if args.derotate and fit.flags:
        fit = fit.noting("No de-rotated maps were written, because the fit is flagged.")
    elif args.derotate:
        undone = (rotate(maps[i], -angle) for i, angle in enumerate(fit.angle))
        # A prior is on the angles that these maps no longer have.
        channels = [replace(each, prior_sigma_arcmin=math.nan) for each in instrument.channels]
        calibrated = replace(instrument, channels=channels)
        table = write_channel_maps(args.derotate, calibrated, undone, maps.frame, **maps.cards)
        fit = fit.noting(f"The de-rotated maps are listed in {table}.")
    return fit, eb.change_in_spectra(spectra, np.nan_to_num(fit.angle), args.lmin or 3)


def _from_sacc(args: Namespace) -> tuple[AngleFit, eb.EbChange]:
    _refuse_map_options(args)
    data = read_bandpowers(args.input, lmin=args.lmin or 0, lmax=args.lmax)
    fit = fit_bandpowers(data, common=args.common)
    change = eb.change_in_bandpowers(data, np.nan_to_num(fit.angle))
    return _finish_published(fit, args), change


def _from_stack(args: Namespace) -> tuple[AngleFit, eb.EbChange]:
    _refuse_map_options(args)
    data = read_stacked_eb(args.input, lmin=args.lmin or 0, lmax=args.lmax)
    theory = cmb_theory(int(data.last.max()))
    fit = fit_stacked(data, theory)
    return _finish_published(fit, args), eb.change_in_stack(data, theory, np.nan_to_num(fit.angle))


def _refuse_map_options(args: Namespace) -> None:
    for option in ("mask", "hits", "derotate"):
        if getattr(args, option):
            raise InputError(f"--{option} needs maps, and {args.input} holds spectra.")


def _finish_published(fit: AngleFit, args: Namespace) -> AngleFit:
    if args.estimator or args.iterations or (args.bins, args.binning) != (50, "uniform"):
        fit = fit.noting(
            "Published spectra are fitted in their own bins, with their own errors: "
            "--estimator is unused, as are --bins, --binning and --iterations."
        )
    return finish(fit, args.birefringence)


def _print_fit(fit: AngleFit) -> None:
    rows: list[tuple[object, ...]] = [
        (
            name,
            *(
                (a / ARCMIN, s / ARCMIN, a / DEGREE, s / DEGREE)
                if a == a
                else ("flagged", "", "", "")
            ),
        )
        for name, a, s in zip(fit.channels, fit.angle, fit.sigma, strict=True)
    ]
    if not fit.includes_birefringence:
        beta, sigma = fit.birefringence, fit.birefringence_sigma
        rows.append(
            ("birefringence β", beta / ARCMIN, sigma / ARCMIN, beta / DEGREE, sigma / DEGREE)
        )
    header = ["channel", "angle (arcmin)", "σ (arcmin)", "angle (deg)", "σ (deg)"]
    print_table(Table("angles", f"Polarization angles, estimator {fit.estimator}", header, rows))
    print(f"\nχ² = {fit.chi2:.1f} for {fit.dof} degrees of freedom." if fit.dof else "")
    for line in (*(f"Flagged: {reason}." for reason in fit.flags.reasons), *fit.notes):
        print(line)


def _as_json(fit: AngleFit) -> dict[str, Any]:
    def plain(values: Any) -> Any:
        """Lists, with null for NaN."""
        return (
            [plain(each) for each in values]
            if np.ndim(values)
            else (float(values) if math.isfinite(values) else None)
        )

    return {
        "estimator": fit.estimator,
        "channels": fit.channels,
        "angle_arcmin": plain(fit.angle / ARCMIN),
        "sigma_arcmin": plain(fit.sigma / ARCMIN),
        "covariance_arcmin2": plain(fit.covariance / ARCMIN**2),
        "chi2": plain(fit.chi2),
        "dof": fit.dof,
        "includes_birefringence": fit.includes_birefringence,
        "birefringence_arcmin": plain(fit.birefringence / ARCMIN),
        "birefringence_sigma_arcmin": plain(fit.birefringence_sigma / ARCMIN),
        "flags": [str(flag.name).lower() for flag in fit.flags],
        "notes": [*fit.flags.reasons, *fit.notes],
    }
