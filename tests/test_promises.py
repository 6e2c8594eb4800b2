"""What was released keeps working. The files in data/ were written by those releases."""

import json
import shutil

import numpy as np
import pytest
from helpers import ROOT, datasets
from interface import interface

from mpipol.campaign import params
from mpipol.pipeline.settings import Table

DATA = ROOT / "tests" / "data"


def broken(released, now, place=""):
    """What `released` has and `now` lacks or has changed, and any argument newly required."""
    if not isinstance(released, dict):
        return [] if released == now else [f"{place} was {released}, and is {now}"]
    found = [f"{place}/{key} is gone" for key in released if key not in now]
    for key, value in now.items():
        if key in released:
            found += broken(released[key], value, f"{place}/{key}")
        elif released and isinstance(value, dict) and value.get("default") == "required":
            found.append(f"{place}/{key} is newly required")
    return found


@pytest.mark.parametrize("path", sorted(DATA.glob("interface*.json")), ids=lambda path: path.stem)
def test_no_released_function_argument_flag_or_key_is_lost(path):
    assert broken(json.loads(path.read_text()), interface()) == []


def test_that_comparison_sees_each_kind_of_break():
    released, now = interface(), interface()
    del now["python"]["separate"]["hits"], now["commands"]["angles"]["--common"]
    del now["parameters"]["sky"]["seed"], now["python"]["AngleFit."]["sigma"]
    now["python"]["rotate"]["angle"]["position"] = 2
    now["commands"]["run"]["--new"] = {"default": "required"}
    assert len(broken(released, now)) == 6


@pytest.fixture
def later_keys(monkeypatch):
    """Stored and current parameters as they will be once every table has gained a key."""
    real = Table.model_dump

    def model_dump(self, **options):
        values = real(self, **options)
        if options.get("mode") == "json":
            values["later"] = 1
            if isinstance(self, params.Params):
                tables = [values[key] for key in params.TABLES if key != "angles"]
                for table in filter(None, [*tables, *values["angles"].values()]):
                    table["later"] = 1
        return values

    monkeypatch.setattr(Table, "model_dump", model_dump)


def test_a_format_1_campaign_is_resumed_and_extended_after_keys_were_added(
    cli, tmp_path, later_keys
):
    path, fresh = shutil.copy(DATA / "unfinished1.h5", tmp_path), tmp_path / "fresh.h5"
    before, toml = datasets(path), DATA / "unfinished1.toml"
    assert before["done"].tolist() == [True, False, True]
    code, _, err = cli("run", toml, "-o", path, "--set=seed=2")
    assert code == 2 and "seed was 1" in err and "later" not in err
    for output in (path, fresh):
        code, _, err = cli("run", toml, "-o", output, "--set=simulations=4")
        assert code == 0, err
    after, expected = datasets(path), datasets(fresh)
    assert after["done"].all() and len(after["done"]) == 4
    for name in ("truth/angle", "angles/robust/estimate", "separation/derotated/cmb"):
        np.testing.assert_array_equal(after[name][[0, 2]], before[name][[0, 2]])
        np.testing.assert_array_equal(after[name][[1, 3]], expected[name][[1, 3]])
