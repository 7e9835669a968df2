"""The record of a run: the rows that each iteration adds to the training tables."""

from __future__ import annotations

from dataclasses import asdict, replace
from time import perf_counter

from cobre_core.events import Progress
from cobre_core.policy import History, Row
from cobre_sddp.evaluation.bounds import Bounds
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.lp.statistics import SolverStatistics
from cobre_sddp.parallel.team import Team

_PHASES = ("forward", "backward", "lower_bound", "upper_bound", "simulation", "assessment")


class Record:
    """Turns what the meters have gathered into `history`."""

    def __init__(self, graph: PolicyGraph, team: Team, history: History) -> None:
        self._graph, self._team, self.history = graph, team, history

    def open(self) -> None:
        """Start an iteration's clock. The checkpoint before it counts toward it."""
        self._began, self._traffic = perf_counter(), replace(self._team.traffic)
        self._cuts = sum(map(len, self._graph.pools))

    def note(self, iteration: int, bounds: Bounds, selection: list[Row]) -> None:
        """Add an iteration's results, which its stopping rules may then read."""
        rows, pools = self.history.convergence, self._graph.pools
        # Each bound is valid, so dropping cuts cannot lose the best one.
        lower = max(bounds.lower, rows[-1]["lower_bound"]) if rows else bounds.lower
        if selection:
            self.history.tables.setdefault("cut_selection/iterations", []).extend(selection)
        rows.append(
            {
                "iteration": iteration,
                "lower_bound": lower,
                "upper_bound_mean": bounds.mean,
                "upper_bound_std": bounds.deviation,
                "gap_percent": 100 * (bounds.mean - lower) / abs(lower) if lower else None,
                "cuts_added": sum(map(len, pools)) - self._cuts,
                "cuts_removed": sum(row["cuts_deactivated"] for row in selection),
                "cuts_active": sum(len(pool.active) for pool in pools),
                "forward_passes": bounds.paths,
                "upper_bound_deterministic": bounds.certified,
                "upper_bound_kind": "exact" if bounds.deviation is None else "statistical",
            }
        )

    def close(self) -> Progress:
        """Gather every rank's figures, add the iteration's rows, and complete its last one."""
        row, tables, meter = self.history.convergence[-1], self.history.tables, self._graph.meter
        first = {"iteration": row["iteration"]}
        ranks, timings, summaries = zip(*self._team.exchange(self._times()))
        solves = self._team.exchange(meter.tally.solves)
        meter.turn_over()
        # The first rank's clock stands for all, so that they agree on a time limit.
        row |= summaries[0] | {"lp_solves": sum(rank["lp_solves"] for rank in ranks)}
        tables.setdefault("timing/iterations", []).append(first | timings[0])
        tables.setdefault("timing/mpi_ranks", []).extend(first | rank for rank in ranks)
        totals: dict[tuple[str, int], SolverStatistics] = solves[0]
        for others in solves[1:]:
            for place in others:
                totals[place].add(others[place])
        for phase, t in sorted(totals, key=lambda place: (_PHASES.index(place[0]), place[1])):
            where = first | {"phase": phase, "stage": self._graph.stages[t].stage.id}
            taken_row = where | vars(taken := totals[phase, t])
            del taken_row["reached"]
            tables.setdefault("solver/retry_histogram", []).extend(
                where | {"retry_level": level, "count": count}
                for level, count in sorted(taken.reached.items())
            )
            tables.setdefault("solver/iterations", []).append(taken_row)
        return Progress(**row)

    def _times(self) -> tuple[Row, Row, Row]:
        """This rank's rows of `timing/mpi_ranks` and `timing/iterations`, and its totals."""
        tally, now, then = self._graph.meter.tally, self._team.traffic, self._traffic
        spent = tally.seconds
        steps = {name: s for name, s in asdict(spent).items() if name not in _PHASES}
        steps["forward_solve"] = spent.forward - spent.forward_sample - spent.state_exchange
        steps["backward_solve"] = (
            spent.backward - spent.mpi_allreduce - spent.backward_cut - spent.cut_batch_build
        )
        times = {f"{name}_ms": _ms(seconds) for name, seconds in steps.items()}
        total = _ms(perf_counter() - self._began + spent.io_write)
        times["overhead_ms"] = max(total - sum(times.values()), 0)
        times["rayon_overhead_ms"] = _ms(now.thread_wait_seconds - then.thread_wait_seconds)
        rank = {
            "rank": self._team.rank,
            "forward_time_ms": times["forward_solve_ms"],
            "backward_time_ms": times["backward_solve_ms"],
            "communication_time_ms": _ms(now.communication_seconds - then.communication_seconds),
            "idle_time_ms": _ms(now.idle_seconds - then.idle_seconds),
            "lp_solves": sum(taken.lp_solves for taken in tally.solves.values()),
            "scenarios_processed": tally.paths,
            "bytes_received": now.bytes_received - then.bytes_received,
        }
        summary = {
            "time_forward_ms": _ms(spent.forward),
            "time_backward_ms": _ms(spent.backward),
            "time_total_ms": total,
        }
        return rank, times, summary


def _ms(seconds: float) -> int:
    return max(round(1e3 * seconds), 0)
