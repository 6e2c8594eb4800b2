"""How a job's ranks divide into teams, each of which works on one simulation at a time."""

from mpipol.errors import InputError
from mpipol.params import Params

# With more teams than this, rank 0 only hands out and writes.
MOST_TEAMS_TO_JOIN = 32


def team_size(params: Params) -> int:
    return params.separation.ranks_per_simulation if params.separation else 1


def count_teams(params: Params, ranks: int) -> int:
    size = team_size(params)
    if ranks % size:
        raise InputError(
            f"{ranks} rank(s) do not divide into teams of {size} "
            f"(separation.ranks_per_simulation): start a multiple of {size}."
        )
    return ranks // size
