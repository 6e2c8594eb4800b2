"""Whether ranks on different nodes may write different bytes of one file."""

import os
from pathlib import Path

from mpipol.errors import InputError

# These keep the nodes' caches coherent. NFS does not: two nodes may undo each other within a page.
_COHERENT = ("lustre", "gpfs", "ceph")


def ranks_may_write(path: Path, one_node: bool) -> bool:
    """MPIPOL_WRITERS, which is "ranks" or "root", overrides what the file system suggests."""
    choice = os.environ.get("MPIPOL_WRITERS", "").lower()
    if choice not in ("", "ranks", "root"):
        raise InputError(f"MPIPOL_WRITERS is '{choice}'; it may be ranks or root.")
    return choice == "ranks" if choice else one_node or file_system(path) in _COHERENT


def file_system(path: Path, mounts: Path = Path("/proc/self/mounts")) -> str:
    """The type of the one that holds `path`, or "" if that is not known."""
    rows = [line.split() for line in mounts.read_text().splitlines()] if mounts.exists() else []
    points = {Path(row[1].replace("\\040", " ")): row[2] for row in rows}
    return next((points[each] for each in path.resolve().parents if each in points), "")
