"""The examples in the manual, for the tests and for tools/pictures.py.

A page's `python` and `sh` blocks run in order, and its Python blocks share their names. `console`
blocks are only shown.
"""

import re
import subprocess
from pathlib import Path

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


def run_examples(page):
    """In the current folder."""
    names = {"__name__": "__main__"}
    for language, line, code in examples(page):
        if language == "python":
            exec(compile("\n" * (line - 1) + code, page, "exec"), names)
        else:
            command = ["bash", "-e", "-o", "pipefail", "-c", code]
            run = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
            assert run.returncode == 0, f"{page.name}, line {line}:\n{run.stdout}{run.stderr}"


def pictures(page):
    return [page.parent / link for link in re.findall(r"!\[[^]]*\]\((.+?)\)", page.read_text())]


def made(picture):
    """The file below the current folder that a picture TUTORIAL-NAME.png is a copy of."""
    return next(Path().rglob(picture.name.partition("-")[2]), None)
