"""Operates the system under a policy, and lays the results out as tables."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from cobre_core.events import Columns, ScenarioResult
from cobre_core.frozen import Floats, Ints
from cobre_core.stage_lp import StageLp
from cobre_core.system import System
from cobre_core.tables import SIMULATION_TABLES
from cobre_sddp.evaluation.cost_table import CostTable
from cobre_sddp.evaluation.markets import Markets
from cobre_sddp.evaluation.penalties import paid
from cobre_sddp.evaluation.stage_record import as_reached, solved_instances, stage_lp
from cobre_sddp.evaluation.walk import Decisions, along, keeping_bases, start, walk
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.stage import Detail, Instances, StageProblem
from cobre_sddp.lp.ladder import Ladder
from cobre_sddp.lp.program import Answers
from cobre_sddp.lp.shadow_prices import ShadowPrices
from cobre_sddp.model import StageModel, build_stage
from cobre_sddp.model.builder import BINDING_TOLERANCE, Solution
from cobre_stochastic import Sampler
from cobre_stochastic.sampler import SIMULATION

_ROWS_AT_ONCE = 150_000
_SOLVED = "solved"
_BY_BLOCK = [
    name for name, own in SIMULATION_TABLES.items() if any(c.name == "block_id" for c in own)
]
Parts = dict[str, dict[str, Any]]
"""One stage's columns by table, each of which broadcasts to `[scenario, block, entity]`."""


class _Reader(NamedTuple):
    """An LP, and all that turns its answers into tables."""

    model: StageModel
    solver: Ladder
    costs: CostTable
    prices: ShadowPrices

    @staticmethod
    def of(stage: StageProblem, model: StageModel, solver: Ladder) -> _Reader:
        costs = CostTable(model.costs, len(stage.stage.block_ids))
        prices = ShadowPrices(model.program, solver.first, model.priced_rows)
        return _Reader(model, solver, costs, prices)


class Simulation:
    """Simulates scenarios by number. Each one's results depend on nothing simulated with it."""

    def __init__(self, graph: PolicyGraph, sampler: Sampler) -> None:
        self._graph, self._sampler, system = graph, sampler, graph.system
        self._readers: dict[StageProblem, _Reader] = {}
        self._markets = Markets(system, graph.context)
        self._shared: dict[StageProblem, tuple[Any, Answers, Floats]] = {}
        rows = sum(len(stage.block_ids) for stage in system.simulated.stages) * max(
            len(system.hydros), len(system.thermals), 1
        )
        self.batch_size = max(min(_ROWS_AT_ONCE // rows, 25), 1)
        """How many scenarios to `run` at once, to bound memory."""

    def run(self, numbers: Sequence[int]) -> list[ScenarioResult]:
        """The results of these scenarios."""
        scenarios = self._sampler.sample(SIMULATION, numbers)
        system, tree = self._graph.system, self._sampler.tree
        names = [f"scenario {number}" for number in numbers]
        factors, graph = system.simulated.discount_factors, self._graph
        by_stage, solved, carried, costs = [], [], [], np.zeros(scenarios.nodes.shape)
        penalties: list[Any] = [Counter() for _ in numbers]
        route, decide = along(graph, scenarios, len(costs.T)), partial(self._decide, names)
        for here in walk(graph, start(graph, len(numbers)), route, decide):
            step, nodes, parts = here.number, here.nodes, here.details
            instances, fines = zip(*parts.pop(_SOLVED)["instances"])
            solved.append(instances)
            carried.append(here.carried)
            for total, own in zip(penalties, fines):
                total.update({payer: factors[step] * cost for payer, cost in own.items()})
            lags = _lag_table(graph.nodes[nodes[0]].stage, scenarios.up_to(step))
            by_stage.append(parts := parts | lags)
            parts["costs"]["discount_factor"] = factors[step]
            node_ids = system.graph.ids[nodes if np.ptp(nodes) else nodes[:1]]
            for columns in parts.values():
                columns["node_id"] = node_ids[:, None, None]
            costs[:, step] = parts["costs"]["immediate_cost"][:, 0, 0]
        tables = {name: self._stack(name, by_stage, len(numbers)) for name in by_stage[0]}
        tables["markets"] = self._market_table(by_stage, system.graph.ids[scenarios.nodes])
        states = np.dstack([np.stack(carried, axis=1), scenarios.inflow_m3s])
        if system.hydros.travel:
            outflows = [parts["hydros"]["outflow_m3s"] for parts in by_stage]
            tables["transit_seed"] = _transit_seed(system, outflows)
        terminal = by_stage[-1]["costs"]["future_cost"][:, 0, 0] * factors[-1]
        return [
            ScenarioResult(
                number,
                {name: _own_rows(name, table, i) for name, table in tables.items()},
                costs[i],
                system.graph.ids[scenarios.nodes[i]],
                float(terminal[i]),
                float(tree[-1].probability[number]) if tree else None,
                [instances[i] for instances in solved],
                list(states[i]),
                dict(penalties[i]),
            )
            for i, number in enumerate(numbers)
        ]

    def stage_lps(self) -> tuple[list[StageLp], dict[int, int]]:
        """The LPs that `ScenarioResult.solved` are instances of, the stages' first; and by id, the
        place of each node's that is not its stage's."""
        graph = self._graph
        problems = [*graph.stages, *(other for _, *others in graph.problems for other in others)]
        place = {problem: i for i, problem in enumerate(problems) if i >= len(graph.stages)}
        nodes = zip(graph.system.graph.ids.tolist(), graph.nodes)
        own = {id_: place[node.stage] for id_, node in nodes if node.stage in place}
        return list(map(stage_lp, problems)), own

    def _market_table(self, by_stage: list[Parts], node_ids: Ints) -> Columns:
        count, steps = node_ids.shape

        def of_hydros(column: str, block: int) -> Floats:
            if "hydros" not in by_stage[0]:
                return np.zeros((count, steps, 0))
            return np.stack([parts["hydros"][column][:, block] for parts in by_stage], axis=1)

        columns = self._markets.table(
            [parts["buses"]["spot_price"] for parts in by_stage],
            of_hydros("storage_initial_hm3", 0),
            of_hydros("storage_final_hm3", -1),
            of_hydros("incremental_inflow_m3s", 0),
        )
        columns["node_id"], shape = node_ids[..., None], columns["price"].shape
        return {
            name: np.broadcast_to(own, shape).reshape(count, -1) for name, own in columns.items()
        }

    def _decide(self, names: list[str], step: int, nodes: Ints, instances: Instances) -> Decisions:
        """The details are the stage's `Parts`."""
        groups = list(self._by_lp(nodes, instances))
        if len(groups) == 1:
            return self._operate(nodes, groups[0][0], instances, names)
        decided = [
            self._operate(nodes[own], reader, instances.at(own), [names[i] for i in own])
            for reader, own in groups
        ]
        return _joined(decided, [own for _, own in groups])

    def _by_lp(self, nodes: Ints, instances: Instances) -> Iterator[tuple[_Reader, list[int]]]:
        """Where productivity follows the storage at the start of the stage, each scenario has an LP
        of its own. The mean storage would make the problem nonconvex."""
        for stage, own in self._graph.by_problem(nodes).items():
            production, t, hydros = stage.system.production, stage.t, len(stage.system.hydros)
            if not production.head_gain_per_hm3[t].any():
                if stage not in self._readers:
                    self._readers[stage] = _Reader.of(stage, stage.model, stage.solver)
                yield self._readers[stage], own
                continue
            carried = stage.model.split_inputs(instances.inputs[own, 0], hydros)[0]
            above_reference = carried[:, :hydros] - production.reference_volume_hm3[t]
            gain = np.maximum(1 + production.head_gain_per_hm3[t] * above_reference, 0)
            for i, productivity in zip(own, production.productivity_mw_per_m3s[t] * gain):
                model = build_stage(stage.system, t, stage.cost_unit, productivity)
                yield _Reader.of(stage, model, Ladder(model.program, stage.choice)), [i]

    def _operate(
        self, nodes: Ints, reader: _Reader, instances: Instances, names: list[str]
    ) -> Decisions:
        stage, unit = self._graph.nodes[nodes[0]].stage, self._graph.cost_unit
        model, costs = reader.model, reader.costs
        answers, savings = self._solve(nodes, reader, instances, names)
        solution = Solution(
            answers.columns[:, 0].T.copy(), (answers.gradient[:, 0].T * unit).copy(), savings * unit
        )
        parts = {name: read(solution) for name, read in model.readers.items()}
        pumping = parts.get("pumping_stations", {}).get("pumping_cost")
        parts["costs"] = costs.read(solution, stage.stage, answers.state[:, 0, -1] * unit, pumping)
        solved: list[Any] = [None] * len(nodes)
        for pool in {self._graph.nodes[node].pool: None for node in nodes.tolist()}:
            own = [
                i for i, node in enumerate(nodes.tolist()) if self._graph.nodes[node].pool is pool
            ]
            sequences = stage.sequences(pool, instances.at(own))
            for i, instance in zip(own, solved_instances(sequences, answers.state[own, 0])):
                solved[i] = instance
        parts[_SOLVED] = {"instances": list(zip(solved, paid(model, answers.columns[:, 0])))}
        return Decisions(answers.objective[:, 0], answers.state[:, 0], parts)

    def _solve(
        self, nodes: Ints, reader: _Reader, instances: Instances, names: list[str]
    ) -> tuple[Answers, Floats]:
        """The answers, and the savings of `Solution`.

        Scenarios that have not yet parted are solved once, in all batches. Each solve starts
        cold, as in the forward pass, so ties are broken as they were in training. Nothing follows
        on the ties of a wide fan's leaves, which may start from a sibling."""
        keys = [(n, *map(bytes, instance)) for n, *instance in zip(nodes.tolist(), *instances)]
        first: dict[tuple[Any, ...], int] = {}
        alike = [first.setdefault(key, i) for i, key in enumerate(keys)]
        own, again = np.unique(alike, return_inverse=True)
        stage, solver = self._graph.nodes[nodes[0]].stage, reader.solver
        if (known := self._shared.get(stage)) and [known[0]] == list(first):
            return known[1].at(again), known[2][again]
        from_sibling = stage.tuning.from_sibling and solver is stage.solver
        answers, bases = self._graph.operate(
            nodes[own],
            instances.at(own),
            [names[i] for i in own],
            detail=Detail.PRICES,
            solver=solver,
            starts=[self._first_leaf_basis] * len(own) if from_sibling else None,
            may_fall_short=True,
        )
        savings = np.zeros((len(own), len(reader.model.priced_rows)))
        for k, i in enumerate(own.tolist() if savings.size else ()):
            alone = stage.sequences(self._graph.nodes[nodes[i]].pool, instances.at([i]))
            alone = as_reached(alone, answers.state[k, 0])
            savings[k] = reader.prices.savings(alone, answers.columns[k, 0], bases[k])
        if len(own) == 1:
            self._shared[stage] = keys[0], answers, savings
        return answers.at(again), savings[again]

    @cached_property
    def _first_leaf_basis(self) -> Any:
        graph, scenario = self._graph, self._sampler.sample(SIMULATION, [0])
        decide = keeping_bases(graph, ["scenario 0"], may_fall_short=True)
        *_, last = walk(graph, start(graph, 1), along(graph, scenario, len(graph.stages)), decide)
        return last.details[0]

    def _stack(self, name: str, by_stage: list[Parts], count: int) -> Columns:
        """A table as `[scenario, row]`, its rows by stage, block and entity."""
        shapes = []
        for stage, parts in zip(self._graph.system.simulated.stages, by_stage):
            columns = parts[name]
            columns["stage_id"] = stage.id
            if name in _BY_BLOCK:
                columns.setdefault("block_id", np.array(stage.block_ids)[:, None])
            shapes.append(
                np.broadcast_shapes(
                    (count, 1, 1), *{np.shape(values) for values in columns.values()}
                )
            )
        ends = np.cumsum([shape[1] * shape[2] for shape in shapes]).tolist()
        table = {}
        for column in by_stage[0][name]:
            each = [np.asarray(parts[name][column]) for parts in by_stage]
            # What is the same in every scenario is held once.
            held = max(len(values) if values.ndim == 3 else 1 for values in each)
            stacked = np.empty((held, ends[-1]), dtype=each[0].dtype)
            for values, shape, first, end in zip(each, shapes, [0, *ends], ends):
                stacked[:, first:end].reshape(held, *shape[1:])[...] = values
            table[column] = np.broadcast_to(stacked, (count, ends[-1]))
        return table


def _joined(decided: Sequence[Decisions], groups: Sequence[list[int]]) -> Decisions:
    """Those of several LPs, each scenario back in the place that `groups` gives it."""
    objectives, states, by_group = zip(*decided)
    order, joined = np.argsort(np.concatenate(groups)), defaultdict[str, Any](dict)
    instances = [each for parts in by_group for each in parts.pop(_SOLVED)["instances"]]
    joined[_SOLVED]["instances"] = [instances[i] for i in order]
    for table, columns in by_group[0].items():
        for column, first in columns.items():
            each = [parts[table][column] for parts in by_group]
            if all(np.ndim(v) < 3 and np.array_equal(first, v, equal_nan=True) for v in each):
                joined[table][column] = first
                continue
            rest = np.broadcast_shapes((1, 1), *(np.shape(values)[-2:] for values in each))
            whole = [np.broadcast_to(v, (len(own), *rest)) for v, own in zip(each, groups)]
            joined[table][column] = np.concatenate(whole)[order]
    return Decisions(np.hstack(objectives)[order], np.vstack(states)[order], dict(joined))


def _own_rows(name: str, table: Columns, i: int) -> Columns:
    kept = (
        table["slack_value"][i] > BINDING_TOLERANCE if name == "violations/generic" else slice(None)
    )
    return {column: values[i, kept] for column, values in table.items()}


def _transit_seed(system: System, outflows_m3s: list[Floats]) -> Columns:
    """The releases that are still on their way at the end, from before the study too."""
    travel, stages, count = system.hydros.travel, system.simulated.stages, len(outflows_m3s[0])
    assert travel is not None
    rows = [(i, window, np.full(count, flow)) for i, window, flow in travel.past] + [
        (i, stage.window, (flows[:, :, i] * stage.hours).sum(axis=1) / stage.hours.sum())
        for i in np.flatnonzero(travel.hours).tolist()
        for stage, flows in zip(stages, outflows_m3s)
    ]
    rows = [row for row in rows if 24 * (stages[-1].end - row[1].end).days < travel.hours[row[0]]]
    plants, windows, flows = zip(*sorted(rows, key=lambda row: row[:2]))
    dates = np.array([window[:2] for window in windows], dtype="datetime64[D]")
    return {
        "hydro_id": np.tile(system.hydros.ids[list(plants)], (count, 1)),
        "start_date": np.tile(dates[:, 0], (count, 1)),
        "end_date": np.tile(dates[:, 1], (count, 1)),
        "value_m3s": np.column_stack(flows),
    }


def _lag_table(stage: StageProblem, slots_m3s: Floats) -> Parts:
    """The lags that the stage's inflow model reads."""
    model, hydros = stage.context.inflow, stage.system.hydros
    if not (order := int(model.orders.max(initial=0))):
        return {}
    weights, lags = (
        model.layout.weights[stage.t][:order],
        np.zeros((len(slots_m3s), len(hydros), order)),
    )
    for lag, d in np.argwhere(weights).tolist():
        lags[:, :, lag] += weights[lag, d] * slots_m3s[:, -2 - d]
    return {
        "inflow_lags": {
            "hydro_id": hydros.ids[:, None],
            "lag_index": np.arange(1, order + 1),
            "inflow_m3s": lags,
        }
    }
