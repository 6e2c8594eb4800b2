"""`mpipol init`, `check`, `run` and `simulate`.

The science is imported inside the commands: `init` needs none, and `run` must catch signals first.
"""

import math
from argparse import Namespace
from pathlib import Path

from mpipol.campaign.job import Job
from mpipol.errors import InputError


def init(_: Namespace) -> None:
    print((Path(__file__).parent.parent / "data" / "campaign.toml").read_text(), end="")


def check(args: Namespace) -> None:
    from mpipol.campaign import cost
    from mpipol.campaign.progress import clock
    from mpipol.campaign.setup import check_campaign
    from mpipol.campaign.teams import team_size
    from mpipol.files.parameters import read_params
    from mpipol.limits import machine_memory

    params = read_params(args.params, args.set)
    instrument, notes = check_campaign(params)
    ranks = args.ranks or team_size(params)
    time = cost.seconds(params, instrument, ranks)
    each = cost.simulation_seconds(params, instrument)
    memory, available = cost.memory_per_rank(params, instrument), machine_memory()
    excess = f", more than this machine's {_size(available)}" * (memory > available)
    print(
        f"{args.params} is valid.",
        *notes,
        f"Estimates for {params.simulations} simulations, good to a factor of about 2:",
        f"Time:   {clock(time)} on {ranks} rank(s) of one thread; {each:.1f} s a simulation",
        f"Memory: {_size(memory)} for each rank{excess}",
        f"Disk:   {_size(cost.disk_bytes(params, instrument))}",
        sep="\n",
    )


def _size(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{math.ceil(count / 1e6)} MB"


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
