"""Random streams. All come from the study's seed, and none depends on another's use."""

from zlib import crc32

import numpy as np


def stream(seed: int, purpose: str, *index: int) -> np.random.Generator:
    """The child of the seed's `SeedSequence` for one purpose, and one draw or repeat of it."""
    sequence = np.random.SeedSequence(seed, spawn_key=(crc32(purpose.encode()), *index))
    return np.random.Generator(np.random.PCG64(sequence))
