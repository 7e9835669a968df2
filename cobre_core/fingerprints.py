"""Digests of nested records and arrays. Fields with `compare=False` are left out."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import Field, fields, is_dataclass
from typing import Any

import numpy as np

_GOLDEN_ANGLE = 2.399963229728653
_ROUND_OFF = 1e-7
_NUMBERS_AT_ONCE = 2**22


def unless(neutral: Any) -> dict[str, Any]:
    """Metadata for a field that digests leave out while all of it is `neutral`.

    A case that does not use a later feature then keeps the digest that its stored policies have.
    """
    return {"neutral": neutral}


def fingerprint(*values: object) -> str:
    """A digest that changes with any bit."""
    digest = hashlib.sha256()
    for leaf in _leaves(values):
        if isinstance(leaf, np.ndarray):
            digest.update(repr(leaf.shape).encode() + leaf.tobytes())
        else:
            digest.update(repr(leaf).encode())
    return digest.hexdigest()


def tolerant_fingerprint(*values: object) -> str:
    """A digest for `alike`: fits and draws differ in their last bits between processors.

    The floats go into one sum, each turned by an angle of its own, and the rest into a hash.
    """
    exact: list[object] = []
    floats = [np.zeros(0)]
    for leaf in _leaves(values):
        if isinstance(leaf, float | np.ndarray) and (array := np.asarray(leaf)).dtype == float:
            exact.append(array.shape)
            floats.append(array.ravel())
        else:
            exact.append(leaf)
    numbers, turned = np.concatenate(floats), 0j
    for start in range(0, len(numbers), _NUMBERS_AT_ONCE):
        part = numbers[start : start + _NUMBERS_AT_ONCE]
        sizes = np.nan_to_num(np.arcsinh(part), nan=99, posinf=98, neginf=-98)
        used = np.flatnonzero(sizes)
        turned += (sizes[used] * np.exp(1j * _GOLDEN_ANGLE * (start + used))).sum()
    return f"{fingerprint(exact)} {turned:.10f}"


def alike(first: str, second: str) -> bool:
    """Whether two tolerant fingerprints are of the same data, round-off aside."""
    (exact, _, turned), (other_exact, _, other_turned) = first.partition(" "), second.partition(" ")
    return exact == other_exact and abs(complex(turned) - complex(other_turned)) < _ROUND_OFF


def _counts(declared: Field[Any], value: Any) -> bool:
    if "neutral" not in declared.metadata:
        return declared.compare
    return value is not None and not np.all(value == declared.metadata["neutral"])


def _leaves(value: object) -> Iterator[object]:
    if is_dataclass(value):
        value = [own for f in fields(value) if _counts(f, own := getattr(value, f.name))]
    elif isinstance(value, Mapping):
        value = sorted(value.items())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    else:
        yield value
