"""The times and solver statistics of one iteration, and the table rows made from them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter

import numpy as np

from cobre_core.policy import History
from cobre_sddp.lp.ladder import COUNTS, STATISTICS, TIMES
from cobre_sddp.team import Team

PHASES = ("forward", "backward", "lower_bound", "simulation")
_TIMED = (
    "forward_solve",
    "forward_sample",
    "backward_solve",
    "backward_cut",
    "cut_selection",
    "mpi_allreduce",
    "mpi_broadcast",
    "io_write",
    "state_exchange",
    "cut_batch_build",
)


class Ledger:
    """`statistics[phase]` is `[stage, statistic]`, for this rank."""

    def __init__(self, stages: int, team: Team) -> None:
        self._began, self._team, self._traffic = perf_counter(), team, replace(team.traffic)
        self._statistics = np.zeros((len(PHASES), stages, STATISTICS))
        self.statistics = dict(zip(PHASES, self._statistics))
        self.seconds: dict[str, float] = defaultdict(float)
        self.paths = 0

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        """Add a step's wall time under a name."""
        began = perf_counter()
        yield
        self.seconds[name] += perf_counter() - began

    def close(self, history: History, stage_ids: list[int]) -> None:
        """Gather every rank's figures, add the iteration's rows, and complete its last one."""
        now, then, row = self._team.traffic, self._traffic, history.convergence[-1]
        first = {"iteration": row["iteration"]}
        own = {
            **first,
            "rank": self._team.rank,
            "forward_time_ms": _ms(self.seconds["forward_solve"]),
            "backward_time_ms": _ms(self.seconds["backward_solve"]),
            "communication_time_ms": _ms(now.communication_seconds - then.communication_seconds),
            "idle_time_ms": _ms(now.idle_seconds - then.idle_seconds),
            "lp_solves": int(self._statistics[..., 0].sum()),
            "scenarios_processed": self.paths,
            "bytes_received": now.bytes_received - then.bytes_received,
        }
        times = {f"{name}_ms": _ms(self.seconds[name]) for name in _TIMED}
        total = _ms(perf_counter() - self._began + self.seconds["io_write"])
        times["overhead_ms"] = max(total - sum(times.values()), 0)
        times["rayon_overhead_ms"] = _ms(now.thread_wait_seconds - then.thread_wait_seconds)
        summary = {
            "time_forward_ms": _ms(self.seconds["forward"]),
            "time_backward_ms": _ms(self.seconds["backward"]),
            "time_total_ms": total,
        }
        ranks, statistics, timings, summaries = zip(
            *self._team.exchange((own, self._statistics, times, summary))
        )
        # The first rank's clock stands for all, so that they agree on a time limit.
        row |= summaries[0] | {"lp_solves": sum(rank["lp_solves"] for rank in ranks)}
        tables = history.tables
        tables.setdefault("timing/iterations", []).append(first | timings[0])
        tables.setdefault("timing/mpi_ranks", []).extend(ranks)
        for phase, by_stage in zip(PHASES, np.sum(statistics, axis=0).tolist()):
            for stage_id, values in zip(stage_ids, by_stage):
                if values[0]:
                    where = {**first, "phase": phase, "stage": stage_id}
                    counts, spent = (
                        dict(zip(COUNTS, map(int, values))),
                        dict(zip(TIMES, values[len(COUNTS) :])),
                    )
                    tables.setdefault("solver/iterations", []).append(where | counts | spent)
                    tables.setdefault("solver/retry_histogram", []).extend(
                        where | {"retry_level": level, "count": int(count)}
                        for level, count in enumerate(values[len(COUNTS) + len(TIMES) :])
                        if count
                    )


def _ms(seconds: float) -> int:
    return round(1e3 * seconds)
