"""Run or resume a campaign on all the ranks of a job."""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from functools import partial
from pathlib import Path

from mpipol.campaign import cost, mpi, resume
from mpipol.campaign.analysis import run_simulation
from mpipol.campaign.dispatch import dispatch
from mpipol.campaign.job import UNFINISHED, Job
from mpipol.campaign.progress import Meter
from mpipol.campaign.setup import Setup, check_campaign, make_setup
from mpipol.campaign.teams import MOST_TEAMS_TO_JOIN, count_teams, team_size
from mpipol.files.lock import write_lock
from mpipol.files.store import Row, Writer
from mpipol.params import Params
from mpipol.separation.peak import Mapper


def run_campaign(job: Job, read_params: Callable[[], Params], path: Path) -> int:
    """The exit code: 0 when every simulation is done, UNFINISHED after winding down."""
    job.share_threads()
    with ExitStack() as held:
        numbers: list[int] = []

        def prepare() -> Setup | None:
            params = read_params()
            count_teams(params, job.world.size)
            instrument, notes = check_campaign(params)
            cost.check_memory(params, instrument)
            held.enter_context(write_lock(path))
            about = resume.describe_campaign(params, instrument, notes)
            numbers.extend(resume.rows_to_run(path, about))
            print(
                f"{path}: {params.simulations - len(numbers)} of {params.simulations} simulations "
                f"are done; {len(numbers)} to run on {job.world.size} rank(s).",
                flush=True,
            )
            if not numbers:
                return None
            setup = make_setup(params, instrument)
            resume.create_or_extend(path, about, setup)
            return setup

        setup = job.on_root(prepare)
        if setup is None:
            return 0
        size = team_size(setup.params)
        leaders = job.world.leaders(size)
        code = 0
        with job.world.team(size) as mapper:
            if mapper:
                task = partial(_simulate, setup, mapper)
                with mpi.executor(leaders, task) if leaders else nullcontext() as pool:
                    if job.world.rank == 0:
                        submit = partial(pool.submit, mpi.run_task) if pool else None
                        code = _lead(job, setup.params, path, numbers, task, submit)
    return job.world.share(code)


def _lead(
    job: Job,
    params: Params,
    path: Path,
    numbers: list[int],
    task: Callable[[int], Row],
    submit: Callable | None,
) -> int:
    teams = count_teams(params, job.world.size)
    # A team's leader calls MPI while the executor's thread does.
    may_join = teams == job.world.size or job.world.threads_may_call
    joins = teams == 1 or (teams <= MOST_TEAMS_TO_JOIN and may_join)
    total = params.simulations
    with Writer(path) as writer, Meter(total - len(numbers), total) as meter:

        def commit(rows: list[tuple[int, Row]]) -> None:
            writer.commit(rows)
            meter.advance(len(rows))

        dispatch(
            numbers,
            commit,
            compute=task if joins else None,
            submit=submit,
            workers=teams - 1,
            winding_down=lambda: job.winding_down,
        )
    if meter.done == total:
        return 0
    print(f"Stopped by SIGUSR1 with {meter.done} of {total} done. Run again to resume.", flush=True)
    return UNFINISHED


def _simulate(setup: Setup, mapper: Mapper, number: int) -> Row:
    index = setup.params.first_simulation + number
    try:
        return run_simulation(setup, index, mapper)
    except Exception as error:
        error.add_note(f"In simulation {index}.")
        raise
