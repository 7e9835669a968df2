"""Seeds that any worker can derive alone: SipHash-1-3, with a zero key, on whole arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cobre_stochastic.errors import failure

Words = NDArray[np.uint64]
_INITIAL = (0x736F6D6570736575, 0x646F72616E646F6D, 0x6C7967656E657261, 0x7465646279746573)


def derive_forward_seed(
    seed: int, iteration: ArrayLike, path: ArrayLike, stage: ArrayLike
) -> Words:
    """The hash of `seed (8 bytes), iteration (4), path (4), stage (4)`, little-endian."""
    iteration, path, stage = _fields(iteration=iteration, path=path, stage=stage)
    return _siphash13(_seed(seed), iteration | path << 32, stage | np.uint64(20 << 56))


def derive_opening_seed(seed: int, opening: ArrayLike, stage: ArrayLike) -> Words:
    """The hash of `seed (8 bytes), opening (4), stage (4)`, little-endian."""
    opening, stage = _fields(opening=opening, stage=stage)
    return _siphash13(_seed(seed), opening | stage << 32, np.uint64(16 << 56))


def derive_class_seed(seed: int, entity_class: int) -> int:
    """The hash of `seed (8 bytes), class (4)`: a stream of its own for each class."""
    return int(_siphash13(_seed(seed), np.uint64(entity_class | 12 << 56))[0])


def uniforms(seeds: Words) -> NDArray[np.float64]:
    """One number in [0, 1) from each derived seed."""
    return np.asarray((seeds >> np.uint64(11)) / 2.0**53)


def generator(seed: int | np.uint64) -> np.random.Generator:
    """The random stream of a derived seed."""
    return np.random.Generator(np.random.PCG64(int(seed)))


def _seed(seed: int) -> np.uint64:
    if not 0 <= seed < 2**64:
        message = f"the seed {seed} does not fit in 64 bits."
        raise failure("SeedDerivationError", "config.json", message, "Use 0 to 2^64 - 1.")
    return np.uint64(seed)


def _fields(**fields: ArrayLike) -> list[Any]:
    for name, values in fields.items():
        if np.any(np.less(values, 0) | np.greater_equal(values, 2**32)):
            message = f"a seed cannot be derived for this {name}, which does not fit in 32 bits."
            raise failure("SeedDerivationError", "config.json", message, "Use 0 to 2^32 - 1.")
    return [np.asarray(values, dtype=np.uint64) for values in fields.values()]


def _siphash13(*words: Words | np.uint64) -> Words:
    """Hash 8-byte words, the last of which carries the message's length in its top byte."""
    shape = np.broadcast_shapes((1,), *map(np.shape, words))
    v: list[Any] = [np.full(shape, constant, dtype=np.uint64) for constant in _INITIAL]

    def mix(a: int, b: int, bits: int) -> None:
        v[a] += v[b]
        v[b] = (v[b] << bits | v[b] >> 64 - bits) ^ v[a]

    def sip_round() -> None:
        for a, b, bits, swap in (
            (0, 1, 13, True),
            (2, 3, 16, False),
            (0, 3, 21, False),
            (2, 1, 17, True),
        ):
            mix(a, b, bits)
            if swap:
                v[a] = v[a] << 32 | v[a] >> 32

    for word in words:
        v[3] ^= word
        sip_round()
        v[0] ^= word
    v[2] ^= np.uint64(0xFF)
    for _ in range(3):
        sip_round()
    return v[0] ^ v[1] ^ v[2] ^ v[3]
