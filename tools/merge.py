"""Join results files that hold different simulations of one campaign.

python tools/merge.py part1.h5 part2.h5 -o whole.h5
"""

import argparse

import mpipol


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="+", metavar="FILE", help="the parts, in any order")
    parser.add_argument("-o", "--output", required=True, metavar="FILE", help="a new results file")
    args = parser.parse_args()
    try:
        count = mpipol.merge_results(args.files, args.output)
    except (mpipol.InputError, OSError) as error:
        parser.exit(2 if isinstance(error, mpipol.InputError) else 1, f"error: {error}\n")
    print(f"Wrote {count} simulations to {args.output}.")


if __name__ == "__main__":
    main()
