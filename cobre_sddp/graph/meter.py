"""Where an iteration's time goes. Each layer reports its own work here."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from threading import Lock
from time import perf_counter

from cobre_sddp.lp.statistics import SolverStatistics

# Two phases may run at once. A team's helpers take on the context of the thread that they help.
_phase = ContextVar("phase", default="simulation")
_is_early = ContextVar("is_early", default=False)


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


@dataclass
class Tally:
    """One iteration's work. `solves` is by phase and stage position."""

    seconds: Seconds = field(default_factory=Seconds)
    paths: int = 0
    solves: dict[tuple[str, int], SolverStatistics] = field(
        default_factory=lambda: defaultdict(SolverStatistics)
    )


class Meter:
    """Any thread may report."""

    def __init__(self) -> None:
        self._now, self._next, self._lock = Tally(), Tally(), Lock()

    @property
    def phase(self) -> str:
        """What this thread is doing."""
        return _phase.get()

    @property
    def tally(self) -> Tally:
        """Where this thread's work counts."""
        return self._next if _is_early.get() else self._now

    def turn_over(self) -> None:
        """Go on to the next iteration's tally."""
        self._now, self._next = self._next, Tally()

    @contextmanager
    def early(self) -> Iterator[None]:
        """Count work toward the next iteration."""
        token = _is_early.set(True)
        try:
            yield
        finally:
            _is_early.reset(token)

    @contextmanager
    def during(self, phase: str) -> Iterator[None]:
        """Count solves under a phase, and time it if it is a pass."""
        token, began = _phase.set(phase), perf_counter()
        try:
            yield
        finally:
            _phase.reset(token)
        if phase in ("forward", "backward"):
            vars(self.tally.seconds)[phase] += perf_counter() - began

    @contextmanager
    def timing(self, step: str, share: float = 1.0) -> Iterator[None]:
        """Add to a field of `seconds`; a step that every thread does counts for its `share`."""
        began = perf_counter()
        yield
        with self._lock:
            vars(self.tally.seconds)[step] += share * (perf_counter() - began)

    def count(self, t: int, taken: SolverStatistics) -> None:
        """Report some solves of a stage."""
        with self._lock:
            if (total := self.tally.solves.setdefault((self.phase, t), taken)) is not taken:
                total.add(taken)
