"""Random streams that depend on what is drawn, never on which rank draws it or when."""

import zlib

import numpy as np


def stream(seed: int, simulation: int, component: str, channel: int = 0) -> np.random.Generator:
    """The generator of one component of one channel (or cluster) in one simulation."""
    key = (simulation, zlib.crc32(component.encode()), channel)
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))
