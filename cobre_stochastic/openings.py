"""Generates each stage's openings."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cobre_core.errors import Problem, listing
from cobre_core.frozen import Floats
from cobre_core.timeline import AT_THE_MEAN
from cobre_stochastic.moments import ratio_or_zero
from cobre_stochastic.noise import check_method, standard_normals
from cobre_stochastic.seeds import Words, derive_opening_seed
from cobre_stochastic.windows import discover_windows

if TYPE_CHECKING:
    from cobre_stochastic.context import StochasticContext


def generate_openings(context: StochasticContext, warnings: list[Problem]) -> tuple[Floats, ...]:
    """`[opening, dimension]` noise for each stage."""
    stages, windows = context.stages, None
    tree: list[Floats] = []
    for t, stage in enumerate(stages):
        group, method = int(context.noise_group[t]), stage.sampling_method
        seeds = derive_opening_seed(context.tree_seed, np.arange(stage.openings), group)
        leader = max(group - context.earlier_stages, 0)
        if (
            leader < t
            and stage.openings <= len(tree[leader])
            and method == stages[leader].sampling_method
        ):
            tree.append(tree[leader][: stage.openings])
        elif method == AT_THE_MEAN:
            tree.append(np.zeros((1, context.segments["ncs"].stop)))
        elif method == "historical_residuals":
            if windows is None:
                years, who = context.training_source.historical_years, f"stage {stage.id}"
                windows = discover_windows(context.record, stages, context.inflow, years, who)[1]
            tree.append(_from_history(context, t, windows, seeds[: len(windows)]))
        else:
            tree.append(_drawn(context, t, method, seeds))
    if fewer := [stage.id for stage, noise in zip(stages, tree) if len(noise) < stage.openings]:
        message = (
            "stages.json: these stages get one opening for each whole "
            f"window of history: {listing(fewer)}."
        )
        warnings.append(Problem("ModelQuality", message, {"file": "stages.json"}))
    return tuple(tree)


def from_scenarios(context: StochasticContext, drawn: tuple[Floats, ...]) -> tuple[Floats, ...]:
    """The noise that gives each external class its scenarios, which a stage takes in turn."""
    given, tree = context.uncertainty, tuple(noise.copy() for noise in drawn)
    noisy: dict[str, Any] = {"load": given.noisy_buses, "ncs": given.has_availability}
    for name, paths in given.external.items():
        own = context.statistics(name)
        for t, noise in enumerate(
            tree if getattr(context.training_source, name) == "external" else ()
        ):
            values = paths[np.arange(len(noise)) % len(paths), t]
            noise[:, context.segments[name]] = (
                context.inflow.solve_noise(t, values[:, None][:, :0], values)
                if name == "inflow"
                else np.nan_to_num(ratio_or_zero(values - own.mean[t], own.std[t]))[:, noisy[name]]
            )
    return tree


def _drawn(context: StochasticContext, t: int, method: str, seeds: Words) -> Floats:
    dimensions = context.segments["ncs"].stop
    check_method(method, dimensions, f"stage {context.stages[t].id}")
    if method == "saa":
        noise = np.vstack([standard_normals("saa", 1, dimensions, seed) for seed in seeds])
    else:
        noise = standard_normals(method, len(seeds), dimensions, seeds[0])
    return np.hstack(
        [context.mixers[t][name](noise[:, part]) for name, part in context.segments.items()]
    )


def _from_history(context: StochasticContext, t: int, windows: Floats, seeds: Words) -> Floats:
    """Every window once, or a draw of them. Load and availability have no record, and are drawn."""
    chosen = windows if len(seeds) == len(windows) else windows[seeds % np.uint64(len(windows))]
    now, noise = len(context.inflow.initial_m3s) + t, _drawn(context, t, "saa", seeds)
    noise[:, context.segments["inflow"]] = context.inflow.solve_noise(
        t, chosen[:, :now], chosen[:, now]
    )
    return noise
