"""Cuts work into the runs that workers take. The cuts affect only speed, never a result."""

from __future__ import annotations

from functools import lru_cache
from math import ceil

Run = tuple[int, ...]
# Solving LPs of this many columns in all takes several times Python's overhead for a run.
_WORTHWHILE_COLUMNS = 25_000
_MOST_COLUMNS = 500_000
_MOST_ITEMS = 32


@lru_cache(maxsize=256)
def plan_runs(items: Run, workers: int, ranks: int, columns: int) -> list[Run]:
    """Long runs first, which cost less for each item; then short ones, so that the workers end
    together. An item is LPs of so many `columns` in all.

    >>> [len(run) for run in plan_runs(tuple(range(16)), 2, 1, 50_000)]
    [5, 4, 3, 2, 1, 1]
    """
    if not items:
        return []
    worthwhile = max(_WORTHWHILE_COLUMNS // columns, 1)
    longest = min(max(_MOST_COLUMNS // columns, 1), _MOST_ITEMS)
    even = ceil(len(items) / (workers * ceil(len(items) / (workers * worthwhile))))
    # Threads share one interpreter, so they gain nothing from runs that are mostly overhead.
    shortest = min(max(even, worthwhile // 4), ceil(len(items) / ranks))
    runs, start = [], 0
    while start < len(items):
        length = ceil(0.6 * (len(items) - start) / workers) if workers > 1 else longest
        runs.append(items[start : (start := start + min(max(length, shortest), longest))])
    return runs


def in_runs(positions: range, length: int) -> list[range]:
    """Cut a range into consecutive runs."""
    return [positions[start : start + length] for start in range(0, len(positions), length)]
