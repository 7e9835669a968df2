"""Solves a short study on a boundary, and reads its first prices and the states that it ends in."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cobre_core.frozen import HM3_PER_M3S_HOUR, Floats, Ints
from cobre_core.graph import START
from cobre_sddp.evaluation.paths import follow
from cobre_sddp.evaluation.tree import roll_back
from cobre_sddp.graph.policy_graph import PolicyGraph
from cobre_sddp.graph.stage import Detail
from cobre_sddp.graph.states import Purpose
from cobre_sddp.model.builder import Solution
from cobre_sddp.pricing.verdict import Reading
from cobre_stochastic import Sampler
from cobre_stochastic.sampler import SIMULATION

_SAMPLED_PATHS = 20


class Ends(NamedTuple):
    """The `[path, variable]` states in which a study ends, and their risk-adjusted weights; and by
    those weights, what the boundary makes of them."""

    states: Floats
    weights: Floats
    future_cost: float
    water_value_per_mwh: float


def take_reading(graph: PolicyGraph, final: Ends, iteration: int, buses: Ints) -> Reading:
    """At some buses, of a study that is trained on the cuts of so many iterations."""
    prices = first_prices(graph)[buses].tolist()
    return Reading(iteration, prices, final.future_cost, final.water_value_per_mwh)


def first_prices(graph: PolicyGraph) -> Floats:
    """By bus: the mean over the first stage's blocks, by hours, and over its openings. Never -0."""
    stage, start = graph.stages[0], graph.initial_state("simulation")
    (branch,) = (first := graph.successors(START)).undivided.branches
    graph.meter.begin("simulation")
    nodes = np.array([node.position for node in first.nodes])
    before = branch.draws, start.carried[:, None], start.past_m3s[:, None]
    outcomes = graph.instances(nodes, lambda own: own.under(*before).each_alone())
    names = [f"opening {k}" for k in range(len(branch))]
    answers, _ = graph.operate(nodes, outcomes, names, detail=Detail.PRICES)
    by_block = np.empty((len(nodes), len(stage.stage.block_ids), len(graph.system.buses)))
    for problem, own in graph.by_problem(nodes).items():
        columns, slopes = answers.columns[own, 0, : problem.columns], answers.gradient[own, 0]
        solution = Solution(columns.T, slopes.T * graph.cost_unit)
        by_block[own] = problem.model.readers["buses"](solution)["spot_price"]
    by_block = np.average(by_block, axis=0, weights=first.mass)
    return np.asarray(np.average(by_block, axis=0, weights=stage.stage.hours) + 0.0)


def ends(graph: PolicyGraph) -> Ends:
    """Along every path, if training enumerates them; else along a sample."""
    source, last = graph.system.settings.training_source, graph.stages[-1]
    source = replace(source, selection="sampled") if source.selection == "replay" else source
    sampler = Sampler(graph.context, source, _SAMPLED_PATHS)
    visits = follow(graph, sampler, SIMULATION, Purpose("simulation", "path {}"))
    weights = np.full(len(visits[-1].nodes), 1 / len(visits[-1].nodes))
    if sampler.tree:
        weights = np.ones(1)
        for level, shares in zip(visits, roll_back(graph, visits, visits[-1].future)[1]):
            weights = weights[level.parent] * shares
    states = np.hstack([visits[-1].decided, last.lags_in(visits[-1].slots_m3s)])
    cuts = graph.pools[-1].snapshot()
    values, slopes = map(np.array, zip(*map(cuts.evaluate, states)))
    useful_hm3 = (last.upper - last.lower) * (last.mw_per_m3s > 0)
    energy_mwh = useful_hm3 @ last.mw_per_m3s / HM3_PER_M3S_HOUR
    worth = 0.0 - weights @ slopes[:, : len(useful_hm3)] @ useful_hm3
    return Ends(states, weights, float(weights @ values), float(worth / (energy_mwh or np.inf)))
