"""Start a campaign's results file, or make sure that an existing one is the same campaign."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mpipol.campaign.analysis import blank_row
from mpipol.campaign.foregrounds import describe_sky, template_files, true_indices
from mpipol.campaign.setup import PREVIEW_NSIDE, Setup, end_channels
from mpipol.errors import InputError
from mpipol.files import rows, store
from mpipol.instrument import Instrument
from mpipol.masks import regrid
from mpipol.params import Params

# These change where and how a campaign is run, and none of its numbers.
_FREE_KEYS = ("separation.ranks_per_simulation",)


def describe_campaign(params: Params, instrument: Instrument, notes: list[str]) -> dict[str, Any]:
    """The file's attributes. `inputs` has the path and the digest of each file that is read."""
    values = dict(_flatten(params.model_dump()))
    values |= {f"PySM template {i}": path for i, path in enumerate(template_files(params), 1)}
    inputs = rows.input_files(instrument, values)
    return rows.about(params.model_dump(mode="json"), inputs, [describe_sky(params), *notes])


def differences(old: Mapping[str, Any], new: Mapping[str, Any], *free_keys: str) -> list[str]:
    """What makes two files' campaigns differ. An input file may move, but not change."""
    before, after = (dict(_flatten(each["parameters"])) for each in (old, new))
    same_files = old["inputs"].keys() & new["inputs"].keys()
    changes = [
        f"{key} was {before.get(key, 'not set')!r} and is now {after.get(key, 'not set')!r}"
        for key in {**before, **after}
        if before.get(key) != after.get(key) and key not in (*_FREE_KEYS, *free_keys, *same_files)
    ]
    return changes + [
        f"the input file {new['inputs'][key]['name']} ({key}) has changed"
        for key in sorted(same_files)
        if old["inputs"][key]["sha256"] != new["inputs"][key]["sha256"]
    ]


def noting_versions(about: Mapping[str, Any], other: Mapping[str, Any]) -> dict[str, Any]:
    """`about`, for a file that also takes the rows which `other` describes."""
    changed = [f"{k} {v}" for k, v in other["versions"].items() if about["versions"].get(k) != v]
    notes = [*about["notes"], *other["notes"]]
    notes += [f"Some rows were made with {', '.join(changed)}."] if changed else []
    return {**about, "notes": list(dict.fromkeys(notes))}


def rows_to_run(path: Path, about: Mapping[str, Any]) -> list[int]:
    """The rows that are still to be done. Refuses a file of anything but this campaign."""
    wanted = about["parameters"]["simulations"]
    if not path.exists():
        return list(range(wanted))
    with store.Results(path) as results:
        if "truth/angle" not in results:
            raise InputError(f"{path} holds a separation of maps, not a campaign. It is untouched.")
        changes = differences(results.about, about, "simulations")
        if wanted < results.simulations:
            changes.append(f"simulations was {results.simulations}; it can be raised, not lowered")
        if changes:
            raise InputError(
                f"{path} holds a campaign with other parameters, and is untouched:\n  "
                + "\n  ".join(changes)
                + "\nRestore them, or write to another file."
            )
        return np.setdiff1d(np.arange(wanted), results.rows).tolist()


def create_or_extend(path: Path, about: Mapping[str, Any], setup: Setup) -> None:
    wanted = setup.params.simulations
    if not path.exists():
        with store.building(path, about, _fixed_datasets(setup), blank_row(setup), wanted):
            return
    with store.Results(path) as old:
        if old.simulations < wanted or old.about["versions"] != about["versions"]:
            example, about = old.whole_row(0), noting_versions(about, old.about)
            with store.building(path, about, old.fixed(), example, wanted) as writer:
                store.copy_rows(old, writer, old.rows, example)


def _fixed_datasets(setup: Setup) -> dict[str, Any]:
    params, instrument = setup.params, setup.instrument
    fixed = rows.channel_datasets(instrument)
    if params.sky.foregrounds != "none":
        fixed["sky/foregrounds"] = setup.preview
        fixed["sky/frequency"] = instrument.column("frequency_ghz")[end_channels(instrument)]
    if setup.weight is not None:
        fixed["sky/weight"] = regrid(setup.weight, min(PREVIEW_NSIDE, params.observation.nside))
    if (indices := true_indices(params.sky)) is not None:
        fixed["truth/spectral"] = indices
    for name, analysis in params.angles.items():
        used = instrument.select(analysis.channels)
        fixed[f"angles/{name}/used"] = np.isin(range(len(instrument)), used)
    return fixed | (rows.plan_datasets(setup.plan) if setup.plan else {})


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
