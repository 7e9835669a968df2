"""Forward paths that lean toward the costly outcomes, as a risk measure does."""

from __future__ import annotations

from typing import Any

import numpy as np

from cobre_core.frozen import Floats, Ints
from cobre_core.graph import START
from cobre_core.settings import ScenarioSource
from cobre_core.timeline import RiskMeasure
from cobre_stochastic.context import CLASSES, StochasticContext
from cobre_stochastic.moments import ratio_or_zero
from cobre_stochastic.noise import standard_normals
from cobre_stochastic.sampler import Sampler
from cobre_stochastic.seeds import derive_class_seed, derive_forward_seed, uniforms

# Pure CVaR gives most outcomes no weight, and one that is never visited may only look cheap.
_LEAST_SHARE_OF_PROBABILITY = 0.25
_CANDIDATES = 20
_STREAM = 5


class TiltedSampler(Sampler):
    """Its paths are still draws of their schemes, but not by their probabilities.

    Nodes and openings are drawn by the `weights` of the outcomes after each node, by child and then
    by opening. The other schemes have no such outcomes. Among their fresh draws, or their recorded
    paths, the risk measure weighs a guess at the cost: `slopes[stage] . noise`.

    At each step, an iteration's paths take one each from equal strata of the outcomes, in order of
    their `costs`. So the rare droughts that cuts must cover come up at every stage, every time.
    """

    def __init__(self, context: StochasticContext, source: ScenarioSource, total: int) -> None:
        super().__init__(context, source, total)
        self.weights: dict[int, Floats] = {}
        self.costs: dict[int, Floats] = {}
        self.slopes = np.zeros((len(context.stages), context.segments["ncs"].stop))

    def _drawn(self, iteration: int, paths: Ints, route: Ints) -> tuple[Ints, Ints]:
        context, steps = self._context, np.arange(len(route))
        uniform = _stratified(context.tree_seed, iteration, self.total, steps)[paths]
        nodes, openings = np.empty((2, len(paths), len(route)), dtype=np.int64)
        before = np.full(len(paths), START)
        for step in steps.tolist():
            for node in set(before.tolist()):
                own, (children, probability) = before == node, context.graph.children(node)
                counts = self._openings[children]
                nominal, ends = np.repeat(probability / counts, counts), counts.cumsum()
                weights, costs = self.weights.get(node, nominal), self.costs.get(node, 0 * nominal)
                outcome = _draw(weights, nominal, costs, uniform[own, step])
                child = ends.searchsorted(outcome, "right")
                nodes[own, step] = children[child]
                openings[own, step] = outcome - (ends - counts)[child]
            before = nodes[:, step]
        return nodes, openings

    def _fresh_noise(self, name: str, iteration: int, paths: Ints, step: int, t: int) -> Floats:
        context, chosen = self._context, []
        risk = context.stages[context.graph.route(step + 1)[max(step - 1, 0)]].risk
        fresh = [each for each in CLASSES if getattr(self._source, each) == "out_of_sample"]
        slopes = {each: self.slopes[t, context.segments[each]] for each in fresh}
        seeds = {
            each: derive_forward_seed(self._class_seed(each), iteration, paths, step)
            for each in fresh
        }
        for i, uniform in enumerate(self._uniforms(None, (iteration, paths, step))):
            candidates = {
                each: context.mixers[t][each](
                    standard_normals("saa", _CANDIDATES, len(slopes[each]), seeds[each][i])
                )
                for each in fresh
            }
            costs = np.sum([candidates[each] @ slopes[each] for each in fresh], axis=0)
            chosen.append(candidates[name][_draw_by_risk(risk, costs, uniform[None])[0]])
        return np.array(chosen)

    def _taken(self, name: str, iteration: int, paths: Ints, lap: int) -> Ints:
        context, given = self._context, self._context.uncertainty
        noisy: Any = {"load": given.noisy_buses, "ncs": given.has_availability}.get(name, ...)
        values = self._pools[name][:, -len(context.stages) :, noisy]
        slopes = self.slopes[:, context.segments[name]]
        if not slopes.any():
            return super()._taken(name, iteration, paths, lap)
        costs = (values * ratio_or_zero(slopes, context.statistics(name).std[:, noisy])).sum((1, 2))
        risk = max(
            (s.risk for s in context.stages), key=lambda risk: risk.weight * (1 - risk.alpha)
        )
        return _draw_by_risk(risk, costs, self._uniforms(name, (iteration, paths, lap)))

    def _uniforms(self, name: str | None, at: tuple[int, Ints, int]) -> Floats:
        """From a stream of one class, or from one that the classes share."""
        seed = self._class_seed(name) if name else self._source.seed or 0
        iteration, paths, step = at
        stream = derive_class_seed(seed, _STREAM)
        return _stratified(stream, iteration, self.total, np.array([step]))[paths, 0]


def _stratified(seed: int, iteration: int, paths: int, steps: Ints) -> Floats:
    """`[path, step]` uniform numbers: a Latin hypercube."""
    numbers = np.arange(2 * paths)[:, None]
    within, shuffle = np.split(uniforms(derive_forward_seed(seed, iteration, numbers, steps)), 2)
    return np.asarray((shuffle.argsort(axis=0) + within) / paths)


def _draw_by_risk(risk: RiskMeasure, costs: Floats, uniform: Floats) -> Ints:
    nominal = np.full(len(costs), 1 / len(costs))
    return _draw(risk.adjusted_probabilities(nominal, costs[None])[0], nominal, costs, uniform)


def _draw(weights: Floats, nominal: Floats, costs: Floats, uniform: Floats) -> Ints:
    order = np.argsort(costs, kind="stable")
    edges = np.maximum(weights, _LEAST_SHARE_OF_PROBABILITY * nominal)[order].cumsum()
    return order[(edges[:-1] / edges[-1]).searchsorted(uniform, "right")]
