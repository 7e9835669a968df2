"""Forward paths. A path depends only on the seeds, the iteration and its own number."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobre_core.errors import Problem, listing
from cobre_core.frozen import Floats, Ints
from cobre_core.settings import ScenarioSource
from cobre_stochastic.context import CLASSES, StochasticContext
from cobre_stochastic.errors import failure
from cobre_stochastic.noise import DESIGNS, check_method, standard_normals
from cobre_stochastic.seeds import derive_class_seed, derive_forward_seed, generator
from cobre_stochastic.windows import discover_windows

SIMULATION = 0
"""The iteration number of simulated scenarios; training counts from 1."""
_LARGEST_DESIGN = 2048
_SCHEMES = ("in_sample", "out_of_sample", "historical", "external")


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Sampled paths, each array `[path, stage, entity]`.

    `slots_m3s` is longer: it starts with the periods before the study. `nodes` is `[path, stage]`,
    by position in the policy graph.
    """

    slots_m3s: Floats
    load_mw: Floats
    availability: Floats
    nodes: Ints = field(default_factory=lambda: np.zeros((0, 0), dtype=np.int64))

    @property
    def inflow_m3s(self) -> Floats:
        """The inflows of the stages."""
        return self.slots_m3s[:, self.slots_m3s.shape[1] - self.load_mw.shape[1] :]


class Leg(NamedTuple):
    """Stages over which no paths part. One of `paths` stands for each set that runs together,
    and `parent` is that set's place in the leg before."""

    stages: range
    paths: Ints
    parent: Ints


class Sampler:
    """Draws `total` paths an iteration, each class by its own scheme."""

    def __init__(self, context: StochasticContext, source: ScenarioSource, total: int) -> None:
        self._context, self._source, self._total = context, source, total
        self._pools: dict[str, Floats] = {}
        self.warnings: list[Problem] = []
        for name in CLASSES:
            self._prepare(name, getattr(source, name))
        self._first_opening = np.cumsum([0, *map(len, context.openings[:-1])])
        self._by_opening = {
            name: np.vstack(
                [
                    scale(t, noise[:, context.segments[name]])
                    for t, noise in enumerate(context.openings)
                ]
            )
            for name, scale in (("load", context.load_mw), ("ncs", context.availability))
            if getattr(source, name) == "in_sample"
        }
        leaders = context.noise_group
        same = [
            np.array_equal(noise, context.openings[t])
            for noise, t in zip(context.openings, leaders)
        ]
        self._shared_draw = np.where(same, leaders, np.arange(len(leaders)))

    def legs(self) -> list[Leg]:
        """An iteration's paths, cut where they part."""
        paths = np.arange(self._total)
        return [Leg(range(len(self._context.stages)), paths, 0 * paths)]

    def sample(self, iteration: int, paths: ArrayLike) -> Scenarios:
        """The paths with these numbers."""
        context, numbers = self._context, np.asarray(paths, dtype=np.int64)
        stages = np.arange(len(context.stages))
        # Cuts treat stages as independent, so training must visit every mix of openings.
        draws = self._shared_draw if iteration == SIMULATION else stages
        seeds = derive_forward_seed(context.tree_seed, iteration, numbers[:, None], draws)
        chosen = seeds % np.array([len(noise) for noise in context.openings], dtype=np.uint64)

        def noise(name: str, t: int) -> Floats:
            if getattr(self._source, name) == "out_of_sample":
                return self._fresh_noise(name, iteration, numbers, t)
            return context.openings[t][chosen[:, t], context.segments[name]]

        replayed = {name: self._replay(name, iteration, numbers) for name in self._pools}
        before = len(context.inflow.initial_m3s)
        slots = np.zeros((len(numbers), before + len(stages), context.inflow.base_m3s.shape[1]))
        slots[:, :before] = context.inflow.initial_m3s
        if "inflow" in replayed:
            slots[:, -replayed["inflow"].shape[1] :] = replayed["inflow"]
        for t in stages.tolist():
            if "inflow" not in replayed:
                slots[:, before + t] = context.inflow.evaluate(
                    t, slots[:, : before + t], noise("inflow", t)
                )
            if context.truncate:
                slots[:, before + t] = np.maximum(slots[:, before + t], 0.0)
        load, availability = (
            replayed[name]
            if name in replayed
            else self._by_opening[name][self._first_opening + chosen.astype(np.int64)]
            if name in self._by_opening
            else np.stack([scale(t, noise(name, t)) for t in stages.tolist()], axis=1)
            for name, scale in (("load", context.load_mw), ("ncs", context.availability))
        )
        return Scenarios(slots, load, availability, np.tile(stages, (len(numbers), 1)))

    def _prepare(self, name: str, scheme: str) -> None:
        context, who = self._context, f"the {name} scheme '{scheme}'"
        if scheme not in _SCHEMES or (scheme == "historical" and name != "inflow"):
            suggestion = "Use in_sample, out_of_sample or external; only inflows have a history."
            raise failure(
                "UnsupportedSamplingScheme", "config.json", f"{who} is not supported.", suggestion
            )
        if scheme != "in_sample" and self._source.seed is None:
            raise failure(
                "MissingScenarioSource",
                "config.json",
                f"{who} needs a seed.",
                "Set scenario_source.seed.",
            )
        if scheme == "historical":
            wanted = self._source.historical_years
            years, self._pools[name] = discover_windows(
                context.record, context.stages, context.inflow, wanted, who
            )
            if skipped := sorted(set(wanted or ()) - set(years)):
                self._warn(
                    "these historical_years lack a whole record, "
                    f"and are skipped: {listing(skipped)}."
                )
        elif scheme == "external":
            given = context.uncertainty
            if not len(values := given.external.get(name, np.zeros(0))):
                file = f"scenarios/external_{name}_scenarios"
                raise failure(
                    "MissingScenarioSource",
                    file,
                    f"{who} needs this table, which is missing or empty.",
                    "Add it.",
                )
            mean = {"load": given.load_mw.mean, "ncs": given.availability.mean}.get(
                name, np.zeros(1)
            )
            self._pools[name] = np.where(np.isnan(values), np.maximum(mean, 0.0), values)
        elif scheme == "out_of_sample":
            for stage in context.stages:
                if stage.sampling_method in DESIGNS:
                    part = context.segments[name]
                    check_method(stage.sampling_method, part.stop - part.start, f"stage {stage.id}")
            if other := [
                s.id for s in context.stages if s.sampling_method not in ("saa", *DESIGNS)
            ]:
                self._warn(
                    "out of sample, these stages draw by saa "
                    f"instead of their own method: {listing(other)}."
                )
        if name in self._pools and len(self._pools[name]) < self._total:
            self._warn(
                f"{who} has {len(self._pools[name])} scenarios for {self._total} paths, "
                "so some repeat."
            )

    def _warn(self, message: str) -> None:
        self.warnings.append(
            Problem("ModelQuality", f"config.json: {message}", {"file": "config.json"})
        )

    def _class_seed(self, name: str) -> int:
        return derive_class_seed(self._source.seed or 0, CLASSES.index(name))

    def _replay(self, name: str, iteration: int, paths: Ints) -> Floats:
        """Draw from a pool without replacement, shuffling it anew each time that it runs out."""
        pool = self._pools[name]
        rounds, places = np.divmod(paths, len(pool))
        seeds = derive_forward_seed(self._class_seed(name), iteration, rounds, 0)
        return pool[[generator(seed).permutation(len(pool))[i] for seed, i in zip(seeds, places)]]

    def _fresh_noise(self, name: str, iteration: int, paths: Ints, t: int) -> Floats:
        context = self._context
        leader, part = int(context.noise_group[t]), context.segments[name]
        method, size = context.stages[leader].sampling_method, _LARGEST_DESIGN
        if method not in DESIGNS:
            method, size = "saa", 1
        noise = np.zeros((len(paths), part.stop - part.start))
        designs, places = np.divmod(paths, size)
        distinct = np.unique(designs) if noise.size else designs[:0]
        for design, seed in zip(
            distinct, derive_forward_seed(self._class_seed(name), iteration, distinct, leader)
        ):
            members = designs == design
            count = max(min(size, self._total - design * size), places[members].max() + 1)
            noise[members] = standard_normals(method, int(count), noise.shape[1], seed)[
                places[members]
            ]
        return context.mixers[t][name](noise)
