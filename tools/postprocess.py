"""A worked example to copy: the rms error of each channel's angle, as a table and a plot.

python tools/postprocess.py results.h5 -o errors.pdf
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import mpipol


def rms_errors(path: str) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The channels' names, their frequencies in GHz, and each analysis's rms errors in arcmin."""
    with mpipol.load_results(path) as results:  # the finished simulations, as named arrays
        if "truth/angle" not in results or not len(results["index"]):
            raise mpipol.InputError(f"{path} holds no finished simulation.")
        beta = results.parameters["sky"]["birefringence_arcmin"]
        errors = {}
        for name in results.analyses:
            # Unless an analysis fits the birefringence, it measures each angle plus β.
            summed = results[f"angles/{name}/includes_birefringence"]  # [simulation]
            truth = results["truth/angle"] + beta * summed[:, None]  # [simulation, channel]
            # A flagged fit is NaN, and so is a channel that the analysis left out.
            residual = np.ma.masked_invalid(results[f"angles/{name}/estimate"] - truth)
            errors[name] = np.sqrt((residual**2).mean(axis=0)).filled(np.nan)
        return results["channels/name"], results["channels/frequency"], errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", metavar="FILE", help="the results of `mpipol run`")
    parser.add_argument("-o", "--output", default="errors.pdf", help="the plot (%(default)s)")
    args = parser.parse_args()
    try:
        channels, frequency, errors = rms_errors(args.file)
    except mpipol.InputError as error:
        parser.exit(2, f"error: {error}\n")

    print(f"{'rms error (arcmin)':<20}", *(f"{name:>10}" for name in errors))
    for i, channel in enumerate(channels):
        print(f"{channel:<20}", *(f"{values[i]:10.3f}" for values in errors.values()))

    figure = Figure(layout="constrained")
    axes = figure.subplots()
    for name, values in errors.items():
        axes.plot(frequency, values, "o", label=name)
    axes.set(xlabel="frequency (GHz)", ylabel="rms error of the angle (arcmin)", ylim=0)
    axes.legend()
    figure.savefig(args.output)


if __name__ == "__main__":
    main()
