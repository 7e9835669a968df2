"""Where an iteration's time goes. Each layer reports its own work here."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from threading import Lock
from time import perf_counter

from cobre_sddp.lp.statistics import SolverStatistics


@dataclass
class Seconds:
    """Wall time on one rank. A pass includes the steps that are named after it."""

    forward: float = 0.0
    forward_sample: float = 0.0
    state_exchange: float = 0.0
    backward: float = 0.0
    mpi_allreduce: float = 0.0
    backward_cut: float = 0.0
    cut_batch_build: float = 0.0
    cut_selection: float = 0.0
    mpi_broadcast: float = 0.0
    io_write: float = 0.0


class Meter:
    """`solves` is by phase and stage position. Any thread may report."""

    def __init__(self) -> None:
        self.phase, self._lock = "simulation", Lock()
        self.reset()

    def reset(self) -> None:
        """Start again from nothing."""
        self.seconds, self.paths = Seconds(), 0
        self.solves: dict[tuple[str, int], SolverStatistics] = defaultdict(SolverStatistics)

    @contextmanager
    def during(self, phase: str) -> Iterator[None]:
        """Count solves under a phase, and time it if it is a pass."""
        before, self.phase, began = self.phase, phase, perf_counter()
        try:
            yield
        finally:
            self.phase = before
        if phase in ("forward", "backward"):
            vars(self.seconds)[phase] += perf_counter() - began

    @contextmanager
    def timing(self, step: str, share: float = 1.0) -> Iterator[None]:
        """Add to a field of `seconds`; a step that every thread does counts for its `share`."""
        began = perf_counter()
        yield
        with self._lock:
            vars(self.seconds)[step] += share * (perf_counter() - began)

    def count(self, t: int, taken: SolverStatistics) -> None:
        """Report some solves of a stage."""
        with self._lock:
            if (total := self.solves.setdefault((self.phase, t), taken)) is not taken:
                total.add(taken)
