"""`mpipol status`, `bmodes`, `report` and `export`: the commands that start from a results file."""

from argparse import Namespace
from functools import partial

from mpipol.cli.terminal import print_flags, print_summary, print_table
from mpipol.results.store import Results
from mpipol.results.tables import bmode_table


def status(args: Namespace) -> None:
    print_summary(args.file)


def bmodes(args: Namespace) -> None:
    from mpipol.pipeline.bmode_stage import add_bmodes

    say = partial(print, flush=True)
    add_bmodes(args.file, band_width=args.band_width, force=args.force, say=say)
    with Results(args.file) as results:
        print_flags(results)
        print_table(bmode_table(results))


def report(args: Namespace) -> None:
    from mpipol.report.page import write_report

    print(f"Wrote {write_report(args.files, args.output)}")


def export(args: Namespace) -> None:
    from mpipol.results.export import export_maps

    print(*export_maps(args.file, args.output, args.index), sep="\n")
