"""The largest requests that mpipol accepts, and the memory that it may count on."""

import os
from pathlib import Path

MAX_NSIDE = 8192
MAX_LMAX = 8192
MAX_SEPARATION_NSIDE = 1024
MAX_CHANNELS = 1000
MAX_CLUSTERS = 50_000
MAX_SIMULATIONS = 1_000_000
MAX_TEXT_BYTES = 20_000_000
# `cross` and `total` factor a matrix of channels² rows in every bin.
MAX_CHANNELS_ALL_PAIRS = 64


def machine_memory() -> float:
    """Bytes of memory: the machine's, or the cap of the container or batch job if that is less."""
    memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    groups = Path("/proc/self/cgroup")
    for line in groups.read_text().splitlines() if groups.exists() else []:
        group = Path(line.split(":", 2)[2].lstrip("/"))
        for folder in (group, *group.parents):
            for cap in (
                Path("/sys/fs/cgroup", folder, "memory.max"),
                Path("/sys/fs/cgroup/memory", folder, "memory.limit_in_bytes"),
            ):
                if os.access(cap, os.R_OK) and (text := cap.read_text().strip()).isdigit():
                    memory = min(memory, float(text))
    return memory
