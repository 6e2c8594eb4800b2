"""`mpipol angles`: from maps, SACC bandpowers or one EB spectrum to a table or JSON."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from mpipol import defaults
from mpipol.angles.angle_fit import AngleFit
from mpipol.angles.bandpowers import fit_bandpowers, fit_stacked
from mpipol.angles.estimate import finish
from mpipol.angles.nulls import NULL_TESTS
from mpipol.cli.terminal import check_figure, plain, print_table
from mpipol.errors import InputError
from mpipol.files.bandpowers import kind_of_input, read_bandpowers, read_stacked_eb
from mpipol.pipeline.settings import Analysis, SeparationParams
from mpipol.pipeline.user_files import Request, calibrate, write_derotated
from mpipol.report import eb_plot
from mpipol.results.tables import Table, null_table
from mpipol.sky.cmb import cmb_theory
from mpipol.units import ARCMIN, DEGREE

FLAGGED = 3  # the exit code when no angle was measured


def angles(args: Namespace) -> int:
    check_figure(args.figure)
    if args.derotate and args.derotate.is_file():
        raise InputError(f"--derotate {args.derotate}: that is a file, and a folder is needed.")
    kind = kind_of_input(args.input)
    fit, change = _from_maps(args) if kind == "table" else _from_spectra(args, kind)
    if args.json:
        print(json.dumps(_as_json(fit), indent=1))
    else:
        _print_fit(fit)
    if args.figure:
        eb_plot.draw_eb(args.figure, change, fit)
    return 0 if np.isfinite(fit.angle).any() else FLAGGED


def map_request(
    args: Namespace, table: Path, mask: Path | None, separation: SeparationParams | None = None
) -> Request:
    """From the options that `angles` and `separate` share."""
    given = {k: v for k, v in vars(args).items() if k in Analysis.model_fields and v is not None}
    analysis = Analysis.model_construct(**given)
    return Request(table, analysis, mask, args.hits, args.apodization_deg, separation)


def _from_maps(args: Namespace) -> tuple[AngleFit, eb_plot.EbChange]:
    found = calibrate(map_request(args, args.input, args.mask))
    fit, lmin = found.fit, found.request.analysis.lmin
    if args.derotate and fit.flags:
        fit = fit.noting("No de-rotated maps were written, because the fit is flagged.")
    elif args.derotate:
        table = write_derotated(args.derotate, found)
        fit = fit.noting(f"The de-rotated maps are listed in {table}.")
    spectra = found.data.without_leakage or found.data.spectra
    spectra = (args.free_splits and spectra.splits) or spectra
    return fit, eb_plot.change_in_spectra(spectra, np.nan_to_num(fit.angle), lmin)


def _from_spectra(args: Namespace, kind: str) -> tuple[AngleFit, eb_plot.EbChange]:
    for option in ("mask", "hits", "derotate", "leakage", "free_splits"):
        if getattr(args, option):
            raise InputError(
                f"--{option.replace('_', '-')} needs maps, and {args.input} holds spectra."
            )
    if kind == "sacc":
        data = read_bandpowers(args.input, lmin=args.lmin or 0, lmax=args.lmax)
        fit = fit_bandpowers(data, common=args.common)
        change = eb_plot.change_in_bandpowers(data, np.nan_to_num(fit.angle))
    else:
        stack = read_stacked_eb(args.input, lmin=args.lmin or 0, lmax=args.lmax)
        fit = fit_stacked(stack, theory := cmb_theory(int(stack.last.max())))
        change = eb_plot.change_in_stack(stack, theory, np.nan_to_num(fit.angle))
    binned = (args.bins, args.binning) != (defaults.BINS, defaults.BINNING)
    if args.estimator or args.iterations or binned:
        fit = fit.noting(
            "Published spectra are fitted in their own bins, with their own errors: "
            "--estimator is unused, as are --bins, --binning and --iterations."
        )
    return finish(fit, args.birefringence), change


def _print_fit(fit: AngleFit) -> None:
    values = [*zip(fit.channels, fit.angle, fit.sigma, strict=True)]
    if not fit.includes_birefringence:
        values.append(("birefringence β", fit.birefringence, fit.birefringence_sigma))
    rows = [(name, a / ARCMIN, s / ARCMIN, a / DEGREE, s / DEGREE) for name, a, s in values]
    rows = [row if row[1] == row[1] else (row[0], "flagged", "", "", "") for row in rows]
    header = ["channel", "angle (arcmin)", "σ (arcmin)", "angle (deg)", "σ (deg)"]
    print_table(Table("angles", f"Polarization angles, estimator {fit.estimator}", header, rows))
    if fit.null_tests:
        print_table(null_table(list(fit.null_tests), np.array([list(fit.null_tests.values())])))
    print(f"\nχ² = {fit.chi2:.1f} for {fit.dof} degrees of freedom." if fit.dof else "")
    for line in (*(f"Flagged: {reason}." for reason in fit.flags.reasons), *fit.notes):
        print(line)


def _as_json(fit: AngleFit) -> dict[str, Any]:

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
        "null_tests": {
            name: dict(zip(NULL_TESTS, plain(each), strict=True))
            for name, each in fit.null_tests.items()
        },
        "flags": [str(flag.name).lower() for flag in fit.flags],
        "notes": [*fit.flags.reasons, *fit.notes],
    }
