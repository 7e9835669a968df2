"""The threads and MPI ranks that share a run."""

from __future__ import annotations

import math
import os
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import chain, count
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from cobre_core.errors import CobreError, Problem
from cobre_core.frozen import Floats
from cobre_sddp.parallel.host import Host
from cobre_sddp.parallel.runs import Run, plan_runs

T = TypeVar("T")
R = TypeVar("R")
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def launched_ranks() -> int:
    """How many ranks an MPI launcher started; 0 if none started this process."""
    sizes = [os.environ[name] for name in _SIZE_VARIABLES if os.environ.get(name, "").isdigit()]
    return int(sizes[0]) if sizes else int("PMIX_RANK" in os.environ)


@dataclass
class Traffic:
    """What sharing the work has cost this rank so far."""

    idle_seconds: float = 0.0
    communication_seconds: float = 0.0
    thread_wait_seconds: float = 0.0
    bytes_received: int = 0


class Team:
    """Splits work and gathers it in order, so results never depend on the split.

    Every rank must make the same calls to `together`, `deal`, `on_root`, `gather` and `exchange`.
    """

    def __init__(self, threads: int | None = None, use_mpi: bool = False) -> None:
        self._comm: Any = _world() if use_mpi else None
        self.rank: int = self._comm.rank if self._comm else 0
        self.size: int = self._comm.size if self._comm else 1
        self.traffic = Traffic()
        self.threads = threads or self._own_cores()
        self.host = Host(self._comm, self.threads)
        self._pool = ThreadPoolExecutor(self.threads)

    def share(self, total: int) -> range:
        """This rank's fixed part of `range(total)`."""
        return range(total * self.rank // self.size, total * (self.rank + 1) // self.size)

    def map(self, work: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
        """Do tasks on this rank's threads. Of several failures, the first task's is raised."""
        return list(self._work_off(work, tasks, count().__next__).values())

    def deal(
        self,
        work: Callable[[Run], R],
        total: int,
        columns: int,
        effort: Callable[[int], float] = lambda _: 0.0,
    ) -> dict[Run, R]:
        """Work through `range(total)` in runs, each on the first of its host's workers to be free.

        An item is LPs of so many `columns` in all, and the most `effort` goes first. Returns this
        rank's results. Call it once within a `together`.
        """
        own = tuple(self.host.share(total))
        if self.host.workers > 1:
            own = tuple(sorted(own, key=effort, reverse=True))
        runs = plan_runs(own, self.host.workers, self.host.ranks, columns)
        done = self._work_off(work, runs, self.host.open_queue())
        return {runs[ticket]: result for ticket, result in done.items()}

    def _work_off(
        self, work: Callable[[T], R], tasks: Sequence[T], take_ticket: Callable[[], int]
    ) -> dict[int, R]:
        results: dict[int, R] = {}
        failures: dict[int, BaseException] = {}

        def serve() -> float:
            began = perf_counter()
            while not failures and (ticket := take_ticket()) < len(tasks):
                try:
                    results[ticket] = work(tasks[ticket])
                except BaseException as error:
                    failures[ticket] = error
            return perf_counter() - began

        began = perf_counter()
        helpers = [self._pool.submit(serve) for _ in range(min(self.threads, len(tasks)) - 1)]
        busy = serve() + sum(helper.result() for helper in helpers)
        if failures:
            raise failures[min(failures)]
        if helpers:
            self.traffic.thread_wait_seconds += perf_counter() - began - busy / self.threads
        return dict(sorted(results.items()))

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

    def gather(self, parts: Mapping[Run, Floats], shape: tuple[int, ...]) -> Floats:
        """The whole array, from the rows that each rank was dealt."""
        gathered = np.empty(shape)
        if self._comm is None:
            for run, rows in parts.items():
                gathered[list(run)] = rows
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
        """One small object from each rank."""
        if self._comm is None:
            return [item]
        began = perf_counter()
        parts = self._comm.allgather(pickle.dumps(item))
        self.traffic.communication_seconds += perf_counter() - began
        self.traffic.bytes_received += sum(map(len, parts))
        return [pickle.loads(part) for part in parts]

    def abort(self, exit_code: int) -> None:
        """End every rank at once, after a failure that the others cannot know of."""
        if self._comm:
            self._comm.Abort(exit_code)

    def _own_cores(self) -> int:
        cores = (
            os.sched_getaffinity(0)
            if hasattr(os, "sched_getaffinity")
            else set(range(os.cpu_count() or 1))
        )
        host = os.uname().nodename
        sharing = sum(
            name == host and bool(theirs & cores) for name, theirs in self.exchange((host, cores))
        )
        return max(len(cores) // sharing, 1)


def _world() -> Any:
    ranks = launched_ranks()
    if ranks == 0 or (ranks == 1 and "PMIX_RANK" not in os.environ):
        return None
    try:
        import mpi4py

        mpi4py.rc.thread_level = "funneled"
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        message = (
            "an MPI launcher started this run, but mpi4py cannot be loaded "
            f"({str(error).splitlines()[0]})."
        )
        raise CobreError(
            Problem(
                "MpiError",
                message,
                {},
                "Install it: in the source folder, run pip install '.[mpi]'",
            )
        ) from None
    if MPI.COMM_WORLD.size < ranks:
        message = f"the launcher started {ranks} ranks, but MPI sees {MPI.COMM_WORLD.size}."
        raise CobreError(
            Problem(
                "MpiError", message, {}, "Use the mpiexec of the MPI library that mpi4py loads."
            )
        )
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None
