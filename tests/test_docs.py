"""The manual's examples run, and its links lead somewhere.

A page's `python` and `sh` blocks run in order, in a fresh folder that holds a small params.toml and
its results.h5. The Python blocks of a page share their names. `console` blocks are only shown.
"""

import re
import shutil
import subprocess
from urllib.parse import unquote

import pytest
from helpers import ROOT, TINY

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCED = re.compile(r"(?ms)^( *)```(\w*)\n(.*?)^ *```$")


def examples(page):
    """The language, first line number and code of each block that runs."""
    text = page.read_text()
    return [
        (
            block[2],
            text.count("\n", 0, block.start(3)) + 1,
            re.sub(f"(?m)^{block[1]}", "", block[3]),
        )
        for block in FENCED.finditer(text)
        if block[2] in ("python", "sh")
    ]


def prose(page):
    return FENCED.sub("", page.read_text())


def anchors(page):
    """The headings' anchors, as GitHub makes them."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    folder = tmp_path_factory.mktemp("start")
    (folder / "params.toml").write_text(TINY)
    subprocess.run(["mpipol", "run", "params.toml", "-o", "results.h5"], cwd=folder, check=True)
    return folder


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, start, tmp_path, monkeypatch):
    if any("mpiexec" in code for *_, code in examples(page)) and not shutil.which("mpiexec"):
        pytest.skip("no mpiexec: install the mpich extra")
    monkeypatch.chdir(shutil.copytree(start, tmp_path / "page"))
    names = {"__name__": "__main__"}
    for language, line, code in examples(page):
        if language == "python":
            exec(compile("\n" * (line - 1) + code, page, "exec"), names)
        else:
            command = ["bash", "-e", "-o", "pipefail", "-c", code]
            run = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
            assert run.returncode == 0, f"{page.name}, line {line}:\n{run.stdout}{run.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_example_escapes_under_another_label(page):
    labels = {block[2] for block in FENCED.finditer(page.read_text())}
    assert not labels & {"bash", "shell", "py", "python3"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
