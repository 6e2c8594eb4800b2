"""Print the wall time, in seconds, that rank 0 needs to hand out, receive and write one result.

    mpiexec -n 2 python tools/master_cost.py PARAMS FILE [KEY=VALUE ...]

The other ranks answer at once with a row of the right size, so rank 0 is never idle for long.
"""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

from mpipol import read_params
from mpipol.campaign import resume
from mpipol.campaign.setup import make_setup, resolve_campaign
from mpipol.campaign.simulation import run_simulation
from mpipol.parallel import mpi
from mpipol.parallel.dispatch import dispatch
from mpipol.results.layout import describe
from mpipol.results.store import Writer

RESULTS = 300

world, path = mpi.World(), Path(sys.argv[2])
params = read_params(sys.argv[1], [*sys.argv[3:], f"simulations={RESULTS}"])
campaign = resolve_campaign(params)
setup = make_setup(campaign)
row = {
    name: np.array(value, describe(name).dtype) for name, value in run_simulation(setup, 0).items()
}
with mpi.executor(world.leaders(1), lambda _: row) as pool:
    if pool:
        resume.create_or_extend(path, resume.describe_campaign(campaign), setup)
        with Writer(path) as writer:
            start = time.perf_counter()
            # As many tasks in flight as a hundred workers would keep there.
            dispatch(
                range(RESULTS),
                writer.commit,
                compute=None,
                submit=partial(pool.submit, mpi.run_task),
                workers=100,
                winding_down=lambda: False,
            )
            print((time.perf_counter() - start) / RESULTS)
