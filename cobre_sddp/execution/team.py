"""The threads and MPI ranks that share a run."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import accumulate, chain, count
from time import perf_counter, sleep
from typing import Any, TypeVar

import numpy as np

from cobre_core.errors import CobreError, InterruptedRunError, Problem
from cobre_core.frozen import Floats
from cobre_core.machine import cores_of, cpu_quota, host_name
from cobre_sddp.execution.chunks import Chunk, plan_chunks
from cobre_sddp.execution.launch import idle_cores, world

T = TypeVar("T")
R = TypeVar("R")
# A launcher that is told to abort drops the output that it has not yet passed on.
_PASSING_ON_SECONDS = 1.0
# Up to MPI-3 a count ends at 2 GiB. Larger messages go in a slower way, which has no limit.
_MESSAGE_BYTES = 2**30


@dataclass
class Traffic:
    """What sharing the work has cost this rank so far."""

    idle_seconds: float = 0.0
    communication_seconds: float = 0.0
    thread_wait_seconds: float = 0.0
    bytes_received: int = 0


class Team:
    """Splits work and gathers it in order, so results never depend on the split.

    Every rank must make the same calls to all but `share` and `map`.
    """

    def __init__(self, threads: int | None = None, use_mpi: bool = False) -> None:
        self._comm: Any = world() if use_mpi else None
        self.rank: int = self._comm.rank if self._comm else 0
        self.size: int = self._comm.size if self._comm else 1
        self.traffic = Traffic()
        self.abandoned = False
        """Once set, the work in hand ends on every rank, with an `InterruptedRunError`."""
        cores, host = cores_of(), host_name()
        here = [theirs for name, theirs in self.exchange((host, cores)) if name == host]
        own = len(cores) / sum(bool(theirs & cores) for theirs in here)
        self.threads = threads or max(int(min(own, cpu_quota() / len(here))), 1)
        self.warnings = idle_cores(set().union(*here)) if use_mpi else []
        self.ranks_here = len(here)
        self._threads_before = [0, *accumulate(self.exchange(self.threads))]
        self._pool = ThreadPoolExecutor(max(self.threads - 1, 1))

    def share(self, total: int) -> range:
        """This rank's part of `range(total)`, in proportion to its threads."""
        before = self._threads_before
        return range(*(total * ends // before[-1] for ends in before[self.rank : self.rank + 2]))

    def map(
        self, work: Callable[[T], R], tasks: Sequence[T], most_at_once: int | None = None
    ) -> list[R]:
        """Do tasks on this rank's threads. Of several failures, the first task's is raised."""
        results: dict[int, R] = {}
        failures: dict[int, BaseException] = {}
        tickets, threads = count(), min(self.threads, most_at_once or self.threads, len(tasks))

        def serve() -> float:
            began = perf_counter()
            while not failures and (ticket := next(tickets)) < len(tasks):
                try:
                    results[ticket] = work(tasks[ticket])
                except BaseException as error:
                    failures[ticket] = error
            return perf_counter() - began

        began = perf_counter()
        helpers = [self._pool.submit(serve) for _ in range(threads - 1)]
        busy = serve()
        helpers = [helper for helper in helpers if not helper.cancel()]
        busy += sum(helper.result() for helper in helpers)
        if failures:
            raise failures[min(failures)]
        if helpers:
            self.traffic.thread_wait_seconds += perf_counter() - began - busy / self.threads
        return [results[ticket] for ticket in range(len(tasks))]

    def deal(self, work: Callable[[Chunk], R], total: int, columns: int) -> dict[Chunk, R]:
        """Work through this rank's share of `range(total)` in chunks, each on the next free thread.
        An item is LPs of so many `columns` in all."""
        chunks = plan_chunks(self.share(total), self.threads, columns)

        def unless_abandoned(chunk: Chunk) -> R:
            if self.abandoned:
                message = "a second signal stopped the run at once; finished iterations are saved."
                problem = Problem("Interrupted", message, {}, "Go on with --resume.")
                raise InterruptedRunError(problem)
            return work(chunk)

        with self.together():
            return dict(zip(chunks, self.map(unless_abandoned, chunks)))

    def merged(self, own: Mapping[T, R]) -> dict[T, R]:
        """The entries of every rank."""
        return {key: value for theirs in self.exchange(own) for key, value in theirs.items()}

    def together(self) -> AbstractContextManager[None]:
        """A step that may fail on some ranks: then the first such rank's error is raised on all."""
        return nullcontext() if self._comm is None else self._agreeing_on_failure()

    @contextmanager
    def _agreeing_on_failure(self) -> Iterator[None]:
        failure = None
        try:
            yield
        except CobreError as error:
            failure = error
        began = perf_counter()
        failed = np.zeros(self.size, dtype=np.int8)
        self._comm.Allgather(np.array([failure is not None], dtype=np.int8), failed)
        self.traffic.idle_seconds += perf_counter() - began
        if failed.any():
            raise self._comm.bcast(failure, root=int(failed.argmax()))

    def on_root(self, work: Callable[[], R]) -> R:
        """Do something on the first rank alone, and give every rank its result or its error."""
        with self.together():
            result: Any = work() if self.rank == 0 else None
        return self._comm.bcast(result) if self._comm else result  # type: ignore[no-any-return]

    def gather(self, parts: Mapping[Any, Floats], shape: tuple[int, ...]) -> Floats:
        """The whole array, from the rows that each rank was dealt."""
        gathered = np.empty(shape)
        if self._comm is None:
            for chunk, rows in parts.items():
                gathered[list(chunk)] = rows
            return gathered
        places = self.exchange(list(chain.from_iterable(parts)))
        began, by_rank = perf_counter(), np.empty(shape)
        own = np.concatenate([by_rank[:0], *parts.values()])
        counts = [len(theirs) * math.prod(shape[1:]) for theirs in places]
        self._comm.Allgatherv(np.ascontiguousarray(own), [by_rank, counts])
        gathered[list(chain.from_iterable(places))] = by_rank
        self.traffic.communication_seconds += perf_counter() - began
        self.traffic.bytes_received += gathered.nbytes
        return gathered

    def exchange(self, item: T) -> list[T]:
        """One object from each rank."""
        if self._comm is None:
            return [item]
        began = perf_counter()
        own = pickle.dumps(item)
        parts = self._comm.allgather(own if len(own) * self.size < _MESSAGE_BYTES else None)
        if None in parts:
            from mpi4py.util.pkl5 import Intracomm

            parts = Intracomm(self._comm).allgather(own)
        self.traffic.communication_seconds += perf_counter() - began
        self.traffic.bytes_received += sum(map(len, parts))
        return [pickle.loads(part) for part in parts]

    def abort(self, exit_code: int) -> None:
        """End every rank at once, after a failure that the others cannot know of."""
        if self._comm:
            sleep(_PASSING_ON_SECONDS)
            self._comm.Abort(exit_code)
