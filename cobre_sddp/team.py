"""The threads and MPI ranks that share a run."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from cobre_core.errors import CobreError, Problem
from cobre_core.frozen import Floats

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
    """Splits work by position and gathers it in order, so results never depend on the split.

    Every rank must make the same calls to `together`, `on_root`, `gather` and `exchange`.
    """

    def __init__(self, threads: int | None = None, use_mpi: bool = False) -> None:
        self._comm = _world() if use_mpi else None
        self.rank: int = self._comm.rank if self._comm else 0
        self.size: int = self._comm.size if self._comm else 1
        self.traffic = Traffic()
        self.threads = threads or self._own_cores()
        self._pool = ThreadPoolExecutor(self.threads) if self.threads > 1 else None

    def share(self, count: int) -> range:
        """This rank's part of `range(count)`."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def map(self, work: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
        """Do tasks on this rank's threads. Of several failures, the first task's is raised."""
        if self._pool is None or len(tasks) < 2:
            return [work(task) for task in tasks]

        def timed(task: T) -> tuple[R, float]:
            began = perf_counter()
            return work(task), perf_counter() - began

        began = perf_counter()
        results, seconds = zip(*self._pool.map(timed, tasks))
        self.traffic.thread_wait_seconds += max(
            perf_counter() - began - sum(seconds) / self.threads, 0
        )
        return list(results)

    @contextmanager
    def together(self) -> Iterator[None]:
        """A step that may fail on some ranks: then the first such rank's error is raised on all."""
        if self._comm is None:
            yield
            return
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

    def gather(self, rows: Floats, total: int) -> Floats:
        """Every rank's `share` of `total` rows, in order."""
        if self._comm is None:
            return rows
        began = perf_counter()
        gathered = np.empty((total, *rows.shape[1:]))
        counts = np.diff(total * np.arange(self.size + 1) // self.size) * int(
            np.prod(rows.shape[1:])
        )
        self._comm.Allgatherv(np.ascontiguousarray(rows), [gathered, counts])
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


def in_runs(positions: range, length: int) -> list[range]:
    """Cut a range into consecutive runs."""
    return [positions[start : start + length] for start in range(0, len(positions), length)]
