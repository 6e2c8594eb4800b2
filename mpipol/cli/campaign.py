"""`mpipol init`, `check`, `run` and `simulate`.

The science is imported inside the commands: `init` needs none, and `run` must catch signals first.
"""

from argparse import Namespace
from pathlib import Path

from mpipol.campaign.job import Job
from mpipol.errors import InputError


def init(_: Namespace) -> None:
    print((Path(__file__).parent.parent / "data" / "campaign.toml").read_text(), end="")


def check(args: Namespace) -> None:
    from mpipol.campaign import cost
    from mpipol.campaign.setup import check_campaign
    from mpipol.files.parameters import read_params

    params = read_params(args.params, args.set)
    instrument, notes = check_campaign(params)
    cost.check_memory(params, instrument)
    print(f"{args.params} is valid.", *notes, sep="\n")


def run(args: Namespace) -> int:
    def main(job: Job) -> int:
        from mpipol.campaign.run import run_campaign
        from mpipol.files.parameters import read_params

        code = run_campaign(job, lambda: read_params(args.params, args.set), args.output)
        if job.world.rank == 0 and code == 0:
            from mpipol.cli.terminal import print_summary

            print_summary(args.output)
        return code

    return Job().run(main)


def simulate(args: Namespace) -> None:
    from mpipol.campaign.cost import check_memory
    from mpipol.campaign.foregrounds import describe_sky
    from mpipol.campaign.setup import FRAME, check_campaign, make_setup
    from mpipol.campaign.simulation import channel_maps, draw_truth
    from mpipol.files.healpix import write_maps
    from mpipol.files.maps import write_channel_maps
    from mpipol.files.parameters import read_params
    from mpipol.files.text import write_table
    from mpipol.units import ARCMIN

    if args.index < 0:
        raise InputError("--index must be 0 or more.")
    params = read_params(args.params, args.set)
    instrument = check_campaign(params)[0]
    check_memory(params, instrument)
    setup = make_setup(params, instrument)
    truth, sky = draw_truth(setup, args.index), describe_sky(params)
    maps = channel_maps(setup, truth)
    table = write_channel_maps(
        args.output, instrument, maps, FRAME, MAX_LPOL=params.lmax, COMMENT=sky
    )
    angles = zip(instrument.names, truth.angles / ARCMIN, strict=True)
    write_table(args.output / "truth.csv", ["name", "angle_arcmin"], angles)
    print(f"{sky}\nWrote {table}, {len(instrument)} maps, and the true angles in truth.csv.")
    for name, values in (("mask", setup.mask), ("hits", setup.hits)):
        if values is not None:
            path = args.output / f"simulated_{name}.fits"
            write_maps(path, values[None], [name.upper()], "", FRAME)
            print(f"To analyse them as the campaign does, add --{name} {path}")
