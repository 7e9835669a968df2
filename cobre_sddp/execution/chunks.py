"""Splits work into the chunks that workers take. They affect only speed, never a result."""

from __future__ import annotations

from functools import lru_cache
from math import ceil

Chunk = range
# Solving LPs of this many columns in all takes several times Python's overhead for a chunk.
_WORTHWHILE_COLUMNS = 25_000
_MOST_COLUMNS = 500_000
_MOST_ITEMS = 32


@lru_cache(maxsize=256)
def plan_chunks(items: Chunk, workers: int, columns: int) -> list[Chunk]:
    """Long chunks first, which cost less for each item; then short ones, so that the workers end
    together. An item is LPs of so many `columns` in all.

    >>> [len(chunk) for chunk in plan_chunks(range(16), 2, 50_000)]
    [5, 4, 3, 2, 1, 1]
    """
    if not items:
        return []
    worthwhile = max(_WORTHWHILE_COLUMNS // columns, 1)
    longest = min(max(_MOST_COLUMNS // columns, 1), _MOST_ITEMS)
    even = ceil(len(items) / (workers * max(round(len(items) / (workers * worthwhile)), 1)))
    # Threads share one interpreter, so they gain nothing from chunks that are mostly overhead.
    shortest = max(even, worthwhile // 4)
    chunks, start = [], 0
    while start < len(items):
        length = ceil(0.6 * (len(items) - start) / workers) if workers > 1 else longest
        chunks.append(items[start : (start := start + min(max(length, shortest), longest))])
    return chunks


def in_chunks(positions: range, length: int) -> list[range]:
    """Split a range into consecutive chunks."""
    return [positions[start : start + length] for start in range(0, len(positions), length)]
