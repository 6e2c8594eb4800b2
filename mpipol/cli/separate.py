"""`mpipol separate`: a user's maps to a results file with one row."""

from argparse import Namespace
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpipol.angles.prior import table_prior
from mpipol.angles.result import AngleFit
from mpipol.arrays import Array
from mpipol.campaign.analysis import free_angles, separate_case
from mpipol.campaign.job import Job
from mpipol.cli.angles import fit_maps
from mpipol.cli.terminal import print_summary
from mpipol.errors import InputError
from mpipol.files import rows, store
from mpipol.files.channels import read_channels
from mpipol.files.export import export_maps
from mpipol.files.lock import write_lock
from mpipol.files.maps import read_maps
from mpipol.files.parameters import validate
from mpipol.observed import prepare_separation
from mpipol.params import Analysis, SeparationParams
from mpipol.separation.joint import check_differences
from mpipol.separation.peak import Mapper
from mpipol.separation.plan import Plan
from mpipol.streams import stream
from mpipol.units import ARCMIN


@dataclass(frozen=True, eq=False)
class _Work:
    maps: Array
    plan: Plan
    params: SeparationParams
    fits: dict[str, AngleFit]
    analyses: dict[str, Analysis]
    frame: str


def separate(args: Namespace) -> int:
    def main(job: Job) -> int:
        job.share_threads()
        with ExitStack() as held:
            work: list[_Work] = []  # stays on rank 0: the others get only clusters' moments

            def prepare() -> None:
                held.enter_context(write_lock(args.output))
                if args.output.exists():
                    raise InputError(
                        f"{args.output} exists, and is untouched. Choose another name."
                    )
                work.append(_prepare(args))

            job.on_root(prepare)
            with job.world.team(job.world.size) as mapper:
                if mapper:
                    _separate(args, work[0], mapper)
        if job.world.rank == 0:
            print_summary(args.output)
            if args.fits:
                print(f"Wrote {len(export_maps(args.output, args.fits))} files to {args.fits}.")
        return 0

    return Job().run(main)


def _prepare(args: Namespace) -> _Work:
    keys = ("cases", "nside", "mask", "clusters", "sampler", "steps", "method")
    values = {key: getattr(args, key) for key in keys if getattr(args, key) is not None}
    values |= {"fwhm_arcmin": args.fwhm_arcmin, "iterations": args.alternations}
    params = validate(SeparationParams, values, "option", Path())
    if "unrotated" in params.cases:
        raise InputError(
            "case unrotated exists only in simulations; `rotated` is the maps as they are."
        )
    instrument = read_channels(args.table)
    if args.no_joint_prior:
        check_differences(instrument)
    maps = read_maps(instrument)
    mask, clusters, hits = (
        maps.read_beside(each) if isinstance(each, Path) else each
        for each in (params.mask, params.clusters, args.hits)
    )
    fwhm = args.fwhm_arcmin and args.fwhm_arcmin * ARCMIN
    low, plan = prepare_separation(
        maps, instrument, nside=args.nside, fwhm=fwhm, mask=mask, clusters=clusters, hits=hits
    )
    params.nside, params.fwhm_arcmin = plan.resolution.nside, plan.resolution.fwhm / ARCMIN

    fit, spectra = fit_maps(args, instrument, maps, args.angle_mask, beta=False)
    params.angles = fit.estimator
    params.prior = "none" if args.no_joint_prior else fit.estimator
    settings = {key: getattr(args, key) for key in ("bins", "binning", "common", "iterations")}
    settings["prior"] = table_prior(instrument) is not None
    settings |= {"estimator": fit.estimator, "lmin": args.lmin or 3, "lmax": spectra.lmax}
    fits, analyses = {fit.estimator: fit}, {fit.estimator: Analysis.model_validate(settings)}
    for case in params.cases:
        if free_angles(case, plan, params, fits, analyses) is None:
            raise InputError(
                f"{args.table}: case {case} needs the angles, and they are flagged: "
                f"{'; '.join(fit.flags.reasons)}. `--cases rotated` separates the maps as they are."
            )
    return _Work(low, plan, params, fits, analyses, maps.frame)


def _separate(args: Namespace, work: _Work, mapper: Mapper) -> None:
    plan, params, fit = work.plan, work.params, work.fits[work.params.angles]
    row: store.Row = {"index": 0, **rows.angle_row(params.angles, fit, plan.instrument, False)}
    for case in params.cases:
        free = free_angles(case, plan, params, work.fits, work.analyses)
        rng = stream(args.seed, 0, f"chains {case}")
        row |= separate_case(case, work.maps, plan, free, params, rng=rng, mapper=mapper)

    parameters: dict[str, Any] = {
        "instrument": str(args.table),
        "frame": work.frame,
        "seed": args.seed,
        "apodization_deg": args.apodization_deg,
        "angles": {name: each.model_dump() for name, each in work.analyses.items()},
        "separation": params.model_dump(mode="json"),
    }
    notes = [f"The maps are those of {args.table}.", *fit.notes]
    if args.no_joint_prior and "joint" in params.cases:
        notes.append(rows.DIFFERENCES_ONLY)
    fixed = rows.channel_datasets(plan.instrument) | rows.plan_datasets(plan)
    fixed[f"angles/{params.angles}/used"] = [True] * len(plan.instrument)
    files: dict[str, Any] = {f"map {each.name}": each.map for each in plan.instrument.channels}
    files |= {"angle mask": args.angle_mask, "hits": args.hits}
    files |= {"separation.mask": params.mask, "separation.clusters": params.clusters}
    about = rows.about(parameters, rows.input_files(plan.instrument, files), notes)
    with store.building(args.output, about, fixed, row, 1) as writer:
        writer.commit([(0, row)])
