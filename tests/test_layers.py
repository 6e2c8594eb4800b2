"""Imports run one way, and the science knows nothing of MPI, files, plots or the terminal."""

import ast
import graphlib
import subprocess
import sys

from helpers import ROOT

import mpipol

PACKAGE = ROOT / "mpipol"
# Everything else is science. A layer imports only from those before it.
LAYERS = ["science", "files", "campaign", "report", "cli"]
HOMES = {
    "mpi4py": ("campaign.mpi",),
    "schwimmbad": ("campaign.mpi",),
    "h5py": ("files.store",),
    "matplotlib": ("report.",),
    "jinja2": ("report.",),
    "rich": ("campaign.progress", "cli."),
    "argparse": ("cli.",),
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): set(imports(path))
    for path in PACKAGE.rglob("*.py")
}
GRAPH = {
    name: {other for other in MODULES for each in used if f"{each}.".startswith(f"mpipol.{other}.")}
    for name, used in MODULES.items()
}


def layer(module):
    top = module.split(".")[0].replace("__main__", "cli")
    return LAYERS.index(top) if top in LAYERS else 0


def test_imports_run_one_way():
    assert "harmonics" in GRAPH["observe"]
    assert not [(a, b) for a, used in GRAPH.items() for b in used if layer(b) > layer(a)]
    graphlib.TopologicalSorter(GRAPH).prepare()  # raises on a cycle


def test_each_outside_concern_has_its_home():
    for library, homes in HOMES.items():
        users = [a for a, used in MODULES.items() if any(b.split(".")[0] == library for b in used)]
        assert users and all(name.startswith(homes) for name in users), (library, users)


def test_help_imports_nothing_slow():
    code = "import sys, mpipol.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy", "healpy", "h5py", "mpi4py", "matplotlib", "pydantic"} & set(loaded)


def test_every_public_name_is_there_and_in_the_manual():
    manual = (ROOT / "docs" / "python.md").read_text()
    for name in mpipol.__all__:
        assert getattr(mpipol, name) is not None and f"`{name}" in manual, name
