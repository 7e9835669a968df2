"""Why a price is what it is."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import orjson
import polars as pl
from threadpoolctl import threadpool_limits

import cobre_sddp
from cobre_cli.analysis.operation import BUS
from cobre_cli.analysis.price_parts import UNTOLD, Part, Things
from cobre_cli.analysis.run import Run, refusal
from cobre_core.errors import InputError, Problem, listing
from cobre_core.frozen import Floats
from cobre_core.stage_lp import SolvedInstance
from cobre_io.output import stage_lps

if TYPE_CHECKING:
    from cobre_sddp import Margin, MarginSolver

_STEPS_MW = (1e-3, 1e-4, 1e-2)
_ACCOUNTED = 1e-4
_MOST_TIES = 5
# From this many cases on, our simplex repays the second that it takes to load.
_MANY_CASES = 20


def explain(
    run: Run,
    bus: int | str,
    stage_id: int,
    block: int | None,
    scenario: int | None,
    on_progress: Callable[[float], None],
) -> dict[str, Any]:
    """One scenario's price in its parts; or, for all, how often each thing sets it."""
    if missing := [name for name in stage_lps.FILES if not (run.folder / name).is_file()]:
        message = f"{run.folder} lacks the stages' LPs, which older releases left out: "
        message += f"{listing(missing)}."
        suggestion = "Run `cobre simulate` again. The policy need not be trained again."
        raise InputError(Problem("FileNotFound", message, {"file": missing[0]}, suggestion))
    run.check_scenarios([] if scenario is None else [scenario])
    with threadpool_limits(1):
        scenarios = run.scenarios if scenario is None else [scenario]
        found = _answer(run, run.find(BUS, bus), stage_id, block, scenarios, on_progress)
    found |= {"scenario": scenario, "currency": run.currency}
    return dict(orjson.loads(orjson.dumps(found, option=orjson.OPT_SERIALIZE_NUMPY)))


def _answer(
    run: Run,
    bus_id: int,
    stage_id: int,
    block_id: int | None,
    scenarios: list[int],
    on_progress: Callable[[float], None],
) -> dict[str, Any]:
    ids = [stage["id"] for stage in run.stages]
    if stage_id not in ids:
        raise refusal(f"there is no stage {stage_id}.", f"Use {ids[0]} to {ids[-1]}.")
    stage = run.stages[step := ids.index(stage_id)]
    if not (blocks := [k for k, id_ in enumerate(stage["block_ids"]) if block_id in (None, id_)]):
        known = f"Use one of: {listing(stage['block_ids'])}."
        raise refusal(f"stage {stage_id} has no block {block_id}.", known)
    rows = run.read("buses", scenarios, "stage_id", "bus_id", "node_id", "spot_price")
    own = rows.filter(pl.col("stage_id") == stage_id, pl.col("bus_id") == bus_id)
    prices = own["spot_price"].to_numpy().reshape(len(scenarios), -1)[:, blocks]
    weights = run.weights if len(scenarios) > 1 else np.ones(1)
    with run.reading("model"):
        node_ids = own["node_id"].to_list()[:: len(stage["block_ids"])]
        numbers = np.array(stage_lps.lp_numbers(run.folder, step, node_ids))
    asked: dict[_Question, list[_Case]] = {}
    for number in np.unique(numbers).tolist():
        question, alike = _Question(run, number, bus_id, stage, blocks), defaultdict(list)
        places = np.flatnonzero(numbers == number).tolist()
        with run.reading(stage_lps.CASES):
            cases = stage_lps.read_cases(
                run.folder, question.lp, step, [scenarios[i] for i in places]
            )
        for i, case in zip(places, cases):
            alike[case.packed().tobytes()].append((i, case))
        asked[question] = [
            _Case(same[0][1], prices[same[0][0]], weights[[i for i, _ in same]].sum())
            for same in alike.values()
        ]
    buses, hours = run.entities(BUS), np.array(stage["block_hours"])[blocks]
    is_one = sum(map(len, asked.values())) == 1
    return {
        "bus": {"id": bus_id, "name": buses.names[buses.ids.index(bus_id)]},
        "stage": {key: stage[key] for key in ("id", "start", "end")},
        "block": block_id,
        "scenarios": len(scenarios),
        "price": weights @ prices @ hours / hours.sum(),
        **(question.in_full(cases[0], prices[0]) if is_one else _shares(asked, hours, on_progress)),
    }


class _Case(NamedTuple):
    """A solved stage, its prices by block, and the probability of the scenarios that have it."""

    instance: SolvedInstance
    prices: Floats
    weight: float


def _shares(
    asked: dict[_Question, list[_Case]], hours: Floats, on_progress: Callable[[float], None]
) -> dict[str, Any]:
    count, done = sum(map(len, asked.values())), 0
    if native := count >= _MANY_CASES:
        cobre_sddp.ensure_compiled(lambda: None)
    totals: dict[tuple[Any, ...], Any] = defaultdict(lambda: np.zeros(2))
    for question, cases in asked.items():
        for case, leaders in zip(cases, question.leaders(cases, native)):
            for thing, price, own in zip(leaders, case.prices, hours):
                totals[*thing.items(),] += case.weight * own / hours.sum() * np.array([1, price])
            on_progress((done := done + 1) / count)
    marginal = [
        dict(thing) | {"share": share, "mean_price": price / share}
        for thing, (share, price) in sorted(totals.items(), key=lambda item: -item[1][0])
        if share
    ]
    is_told = tuple(UNTOLD.items()) not in totals
    return {"marginal": marginal, "accounted": is_told, "tied": None, "blocks": None}


class _Question:
    """The price at a bus, in some blocks of one of a stage's LPs."""

    def __init__(
        self, run: Run, number: int, bus_id: int, stage: dict[str, Any], blocks: list[int]
    ) -> None:
        self._bus_id, self._stage, self._blocks = bus_id, stage, blocks
        self._hours = np.array(stage["block_hours"])[blocks]
        with run.reading("model"):
            self.lp = stage_lps.read_lp(run.folder, number)
        self._things = Things(run, self.lp, stage)
        self._loads = np.array([self._things.load(bus_id, k) for k in blocks])

    def leaders(self, cases: list[_Case], native: bool) -> Iterator[list[Part]]:
        """For each case, by block: the thing with the largest part in the price."""
        things, team = self._things, cobre_sddp.Team(None, False)
        solver = cobre_sddp.MarginSolver(self.lp, things.priced[:0], native=native)

        def of(case: _Case) -> list[Part]:
            margins = zip(self._margins(solver, case.instance, case.prices), self._blocks)
            return [things.leader(margin, k) if margin else UNTOLD for margin, k in margins]

        for start in range(0, len(cases), step := 4 * team.threads):
            yield from team.map(of, cases[start : start + step])

    def _margins(self, solver: MarginSolver, case: SolvedInstance, prices: Floats) -> list[Any]:
        """By block; None where no step gives parts that add up to the price."""
        found: list[Margin | None] = [None] * len(prices)
        for step_mw in _STEPS_MW:
            if not (left := [k for k, margin in enumerate(found) if margin is None]):
                break
            for k, margin in zip(left, solver.margins(case, self._loads[left], step_mw) or ()):
                error = abs(margin.cost.sum() / self._hours[k] - prices[k])
                found[k] = margin if error <= _ACCOUNTED * max(abs(prices[k]), 1) else None
        return found

    def in_full(self, case: SolvedInstance, prices: Floats) -> dict[str, Any]:
        """One case's parts, ties and limits."""
        solver, things = cobre_sddp.MarginSolver(self.lp, self._things.priced), self._things
        blocks: list[Part] = []
        merged: dict[Any, Part] = {}
        margins = self._margins(solver, case, prices)
        tied_in = self._ties(solver, case, {k: m for k, m in enumerate(margins) if m}, set())
        for k, margin in enumerate(margins):
            block, share = self._blocks[k], self._hours[k] / self._hours.sum()
            parts = things.parts(margin, block) if margin else []
            limits = things.limits_met(margin, self._bus_id, block) if margin else {}
            blocks.append(
                {
                    "block": self._stage["block_ids"][block],
                    "price": prices[k],
                    "accounted": margin is not None,
                    "parts": parts,
                    "ties": list(map(things.identity, tied_in.get(k, ()))),
                    **({"full_lines": [], "constraints": []} | limits),
                }
            )
            for part in (part for part in parts if part["marginal"]):
                key = (part["kind"], part["id"], part.get("what"))
                own = merged.setdefault(key, part | {"price": 0.0, "power_mw": 0.0, "share": 0.0})
                own["price"] += share * part["price"]
                own["power_mw"] += share * part["power_mw"]
                own["share"] += share * (part is parts[0])
        ties = {(t["kind"], t["id"], t.get("what")): t for own in blocks for t in own["ties"]}
        tied = [
            tie | {"price": 0.0, "share": 0.0, "tied": True}
            for key, tie in ties.items()
            if key not in merged
        ]
        return {
            "marginal": sorted(merged.values(), key=lambda part: -abs(part["price"])) + tied,
            "accounted": all(block["accounted"] for block in blocks),
            "tied": bool(ties),
            "blocks": blocks,
        }

    def _ties(
        self, solver: MarginSolver, case: SolvedInstance, margins: dict[int, Margin], held: set[int]
    ) -> dict[int, list[int]]:
        """By block: what gives the same price when the thing that leads is held still, and so on.
        The blocks that one thing leads are solved together."""
        things, step_mw, led = self._things, _STEPS_MW[0], defaultdict(list)
        setters = {k: things.weigh(own, self._blocks[k])[2].tolist() for k, own in margins.items()}
        for k in (k for k, own in setters.items() if own and len(held) < _MOST_TIES):
            led[setters[k][0]].append(k)
        ties: dict[int, list[int]] = {}
        for leader, blocks in led.items():
            columns = np.unique(np.hstack([things.moved(margins[k], leader) for k in blocks]))
            before = margins[blocks[0]].level - 2 * step_mw * margins[blocks[0]].change
            without, same = solver.holding(columns, before[columns]), {}
            for k, other in zip(blocks, without.margins(case, self._loads[blocks], step_mw) or ()):
                cost, heirs = margins[k].cost.sum(), things.weigh(other, self._blocks[k])[2]
                is_tied = abs(other.cost.sum() - cost) <= 1e-6 * max(abs(cost), self._hours[k])
                if is_tied and len(heirs) and heirs[0] not in (*held, *setters[k]):
                    same[k], ties[k] = other, [int(heirs[0])]
            for k, more in self._ties(without, case, same, held | {leader}).items():
                ties[k] += [thing for thing in more if thing not in setters[k]]
        return ties
