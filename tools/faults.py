"""Kill a campaign at random moments, and run it on many ranks: its datasets must not change.

    python tools/faults.py [kills] [ranks]

Needs the `test` extra. MPIPOL_TEST_LAUNCHER names the launcher; the default is `mpiexec`.
"""

import argparse
import os
import random
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
from targets import Figure, run_checks

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from helpers import TINY, assert_same_datasets
from launch import Launch, done

from mpipol import load_results
from mpipol.parallel.job import BAD_INPUT

SIMULATIONS = 64
STRIDE = 24  # each restart asks for this many more, so that kills meet the file as it grows too
SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name)
UNDISTURBED = FOLDER / "undisturbed.h5"


def kills(args: argparse.Namespace) -> Iterator[Figure]:
    """SIGKILL of the master or the worker, each followed by a restart."""
    starting, working = _undisturbed()
    rng, results = random.Random(args.seed), FOLDER / "killed.h5"
    kept, victims, slowest, campaigns = np.zeros(0, int), [], 0.0, 1
    while len(victims) < args.kills:
        victim, asked = rng.randrange(2), min(SIMULATIONS, len(kept) + STRIDE)
        with _start(results, 2, asked) as job:
            # At random within the start-up, the building of the file, or the work.
            phases = [("", starting), ("to run on", working / 30), ("elapsed", working / 12)]
            cue, length = rng.choices(phases, weights=(1, 2, 7))[0]
            job.wait_until(lambda cue=cue: cue in job.log)
            time.sleep(rng.uniform(0, length))
            with suppress(ProcessLookupError):
                job.signal_rank(victim, signal.SIGKILL)
            killed = time.monotonic()
            code, log = job.finish()
            slowest = max(slowest, time.monotonic() - killed)
        assert code != BAD_INPUT, log
        kept = _check_rows(results, kept)
        if len(kept) < asked:  # or the kill came too late to count
            assert code != 0, log
            victims.append(victim)
            print(f"  kill {len(victims)}: rank {victim}, {len(kept)} simulations kept", flush=True)
        if len(kept) == SIMULATIONS:
            assert_same_datasets(results, UNDISTURBED)
            results.unlink()
            kept, campaigns = kept[:0], campaigns + 1
    _complete(results, 2)
    yield Figure("kills of the master", victims.count(0))
    yield Figure("kills of the worker", victims.count(1))
    yield Figure("campaigns finished, with the same datasets", campaigns)
    yield Figure("longest time from a kill to the job's end, s", slowest, high=30)


def ranks(args: argparse.Namespace) -> Iterator[Figure]:
    """Many more ranks than cores."""
    _undisturbed()
    _complete(FOLDER / "many.h5", args.ranks)
    yield Figure("ranks that gave the same datasets", args.ranks)


def _start(results: Path, ranks: int | None, simulations: int = SIMULATIONS) -> Launch:
    count = f"simulations={simulations}"
    return Launch("run", FOLDER / "params.toml", "-o", results, "--set", count, ranks=ranks)


@cache
def _undisturbed() -> tuple[float, float]:
    """Run the campaign on one process. The seconds that it takes to start, and then to work."""
    (FOLDER / "params.toml").write_text(TINY)
    began = time.monotonic()
    with _start(UNDISTURBED, None) as job:
        job.wait_until(UNDISTURBED.exists)
        started = time.monotonic()
        code, log = job.finish()
    assert code == 0, log
    return started - began, time.monotonic() - started


def _complete(results: Path, ranks: int) -> None:
    with _start(results, ranks) as job:
        code, log = job.finish()
    assert code == 0, log
    assert_same_datasets(results, UNDISTURBED)


def _check_rows(results: Path, before: np.ndarray) -> np.ndarray:
    """The finished rows, which must include those from `before`, and be right."""
    rows = np.flatnonzero(done(results)) if results.exists() else before[:0]
    assert np.isin(before, rows).all(), "finished simulations were lost"
    if len(rows):
        with load_results(results) as found, load_results(UNDISTURBED) as expected:
            for name in filter(found.has_rows, found):
                np.testing.assert_array_equal(found[name], expected[name][rows], err_msg=name)
    return rows


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--ranks", type=int, default=32)
    parser.add_argument("--seed", type=int, default=0, help="of the victims and the moments")
    with SCRATCH:
        sys.exit(run_checks([kills, ranks], parser))
