"""Everything random about a study, prepared once and then only read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cobre_core.errors import Problem, listing
from cobre_core.frozen import Bools, Floats, Frozen, Ints
from cobre_core.settings import Estimation
from cobre_core.system import System
from cobre_core.timeline import Calendar, Stage
from cobre_core.uncertainty import Correlation, InflowData, Statistics, Uncertainty
from cobre_stochastic.correlation import Mixer, build_mixers
from cobre_stochastic.draws import Draws
from cobre_stochastic.estimation import Estimate, estimate
from cobre_stochastic.inflow_model import InflowModel, build_inflow_model
from cobre_stochastic.noise import check_method, standard_normals
from cobre_stochastic.record import SeasonalRecord
from cobre_stochastic.seeds import derive_opening_seed
from cobre_stochastic.windows import discover_windows

CLASSES = ("inflow", "load", "ncs")


@dataclass(frozen=True, eq=False)
class StochasticContext(Frozen):
    """The inflow model and the opening tree.

    `openings[stage]` is `[opening, dimension]`: hydros, then buses with load noise, then sources
    with statistics. Stages with the same `noise_group` subdivide one season and share its noise.
    """

    stages: tuple[Stage, ...]
    uncertainty: Uncertainty
    estimate: Estimate
    inflow: InflowModel
    correlation: Correlation
    mixers: tuple[dict[str, Mixer], ...]
    segments: Mapping[str, slice]
    openings: tuple[Floats, ...]
    noise_group: Ints
    tree_seed: int
    truncate: bool
    record: SeasonalRecord | None
    warnings: tuple[Problem, ...]

    def load_mw(self, stage: int, noise: Floats) -> Floats:
        """Each bus's load under `[draw, noisy bus]` noise."""
        return np.maximum(
            _scaled(self.uncertainty.load_mw, stage, self.uncertainty.noisy_buses, noise), 0.0
        )

    def availability(self, stage: int, noise: Floats) -> Floats:
        """Each source's available share under `[draw, source with statistics]` noise."""
        listed = self.uncertainty.has_availability
        return np.clip(_scaled(self.uncertainty.availability, stage, listed, noise), 0.0, 1.0)

    @cached_property
    def node_openings(self) -> Ints:
        """How many openings each node has."""
        return np.array([len(noise) for noise in self.openings])

    def draws(self, stage: int, nodes: Ints, openings: Ints) -> Draws:
        """These openings of these nodes of a stage."""
        noise = self.openings[stage][openings]
        load_mw = self.load_mw(stage, noise[:, self.segments["load"]])
        availability = self.availability(stage, noise[:, self.segments["ncs"]])
        return Draws(self.inflow, stage, self.truncate, noise, load_mw, availability)

    @property
    def exported(self) -> Uncertainty:
        """The inputs that reproduce this context with no fitting and no drawing."""
        inflow = InflowData(
            statistics=self.estimate.statistics,
            pre_study=self.inflow.before,
            coefficients=self.estimate.coefficients,
            residual_std_ratio=self.inflow.residual_std_ratio,
            annual=self.estimate.annual,
        )
        return replace(
            self.uncertainty, inflow=inflow, correlation=self.correlation, openings=self.openings
        )

    @property
    def provenance(self) -> dict[str, Any]:
        """Where each part of the model came from."""
        given, fitted = self.uncertainty, bool(self.estimate.report)

        def source(supplied: object) -> str:
            return "user_file" if supplied is not None else "estimated" if fitted else "none"

        return {
            "estimation_path": self.estimate.path,
            "seasonal_stats_source": source(given.inflow.statistics),
            "ar_coefficients_source": "none"
            if self.estimate.path == "deterministic"
            else source(given.inflow.coefficients),
            "correlation_source": source(given.correlation),
            "opening_tree_source": "generated" if given.openings is None else "user_file",
            "annual_component": self.estimate.annual is not None,
            "n_hydros": self.inflow.base_m3s.shape[1],
            "ar_max_order": int(self.inflow.orders.max(initial=0)),
            "tree_seed": self.tree_seed,
        }


def _scaled(statistics: Statistics, stage: int, noisy: Ints | Bools, noise: Floats) -> Floats:
    values = np.zeros((len(noise), 1)) + statistics.mean[stage]
    values[:, noisy] += statistics.std[stage, noisy] * noise
    return values


def build_context(system: System, *, min_lags: int = 0) -> StochasticContext:
    """The stochastic context of a case, remembering at least `min_lags` past inflows."""
    hydros, given, settings = system.hydros, system.uncertainty, system.settings
    noisy_ids = {
        "inflow": hydros.ids,
        "load": system.buses.ids[given.noisy_buses],
        "ncs": system.sources.ids[given.has_availability],
    }
    return _build(
        system.stages,
        system.calendar,
        given,
        noisy_ids,
        [hydros.label(i) for i in range(len(hydros))],
        settings.estimation,
        settings.tree_seed,
        settings.truncate_inflows,
        settings.training_source.historical_years,
        min_lags,
    )


def inflow_context(
    stages: Sequence[Stage],
    inflow: InflowData,
    *,
    calendar: Calendar | None = None,
    estimation: Estimation | None = None,
    tree_seed: int = 42,
    truncate: bool = False,
) -> StochasticContext:
    """A context for inflows alone, from arrays. Plants are numbered by their columns."""
    values = (
        inflow.history.value_m3s
        if inflow.history
        else inflow.statistics.mean
        if inflow.statistics
        else None
    )
    ids = np.arange(0 if values is None else values.shape[1])
    nothing = Statistics(*np.zeros((2, len(stages), 0)))
    given = Uncertainty(inflow, nothing, nothing, np.zeros(0, dtype=bool))
    noisy_ids = {"inflow": ids, "load": ids[:0], "ncs": ids[:0]}
    return _build(
        tuple(stages),
        calendar or Calendar(),
        given,
        noisy_ids,
        [f"plant {i}" for i in ids],
        estimation or Estimation(),
        tree_seed,
        truncate,
        None,
        0,
    )


def _build(
    stages: tuple[Stage, ...],
    calendar: Calendar,
    given: Uncertainty,
    noisy_ids: dict[str, Ints],
    names: list[str],
    estimation: Estimation,
    tree_seed: int,
    truncate: bool,
    historical_years: Sequence[int] | None,
    min_lags: int,
) -> StochasticContext:
    warnings: list[Problem] = []
    history = given.inflow.history
    record = SeasonalRecord(history, calendar, names) if history else None
    fitted = estimate(
        given.inflow, stages, record, estimation, noisy_ids["inflow"], names, warnings
    )
    model = build_inflow_model(
        fitted, given.inflow, stages, calendar, record, names, warnings, min_lags
    )
    if truncate and model.psi.any():
        message = (
            "config.json: truncating inflows that have lags makes the problem non-convex, "
            "so the bounds are not guaranteed."
        )
        warnings.append(
            Problem(
                "BoundNotGuaranteed",
                message,
                {"file": "config.json"},
                "The 'penalty' method keeps them.",
            )
        )
    correlation = given.correlation or fitted.correlation or Correlation()
    ends = np.cumsum([len(noisy_ids[name]) for name in CLASSES]).tolist()
    periods = [calendar.period_of(stage) for stage in stages]
    group = np.arange(len(stages))
    for t in range(1, len(stages)):
        if (calendar.declared or record) and periods[t] == periods[t - 1]:
            group[t] = group[t - 1]
    context = StochasticContext(
        stages=stages,
        uncertainty=given,
        estimate=fitted,
        inflow=model,
        correlation=correlation,
        mixers=build_mixers(correlation, [stage.id for stage in stages], noisy_ids, warnings),
        segments=dict(zip(CLASSES, map(slice, [0, *ends], ends))),
        openings=(),
        noise_group=group,
        tree_seed=tree_seed,
        truncate=truncate,
        record=record,
        warnings=(),
    )
    openings = given.openings or _generate_tree(context, historical_years, warnings)
    return replace(context, openings=openings, warnings=tuple(warnings))


def _generate_tree(
    context: StochasticContext, years: Sequence[int] | None, warnings: list[Problem]
) -> tuple[Floats, ...]:
    stages, dimensions, windows = context.stages, context.segments["ncs"].stop, None
    tree: list[Floats] = []
    for t, stage in enumerate(stages):
        leader = int(context.noise_group[t])
        seeds = derive_opening_seed(context.tree_seed, np.arange(stage.openings), leader)
        if (
            leader < t
            and stage.openings <= len(tree[leader])
            and stage.sampling_method == stages[leader].sampling_method
        ):
            tree.append(tree[leader][: stage.openings])
        elif stage.sampling_method == "historical_residuals":
            if windows is None:
                windows = discover_windows(
                    context.record, stages, context.inflow, years, f"stage {stage.id}"
                )[1]
            chosen = windows[seeds[: len(windows)] % np.uint64(len(windows))]
            now = len(context.inflow.initial_m3s) + t
            noise = context.inflow.solve_noise(t, chosen[:, :now], chosen[:, now])
            tree.append(np.pad(noise, ((0, 0), (0, dimensions - noise.shape[1]))))
        else:
            check_method(stage.sampling_method, dimensions, f"stage {stage.id}")
            if stage.sampling_method == "saa":
                noise = np.vstack([standard_normals("saa", 1, dimensions, seed) for seed in seeds])
            else:
                noise = standard_normals(
                    stage.sampling_method, stage.openings, dimensions, seeds[0]
                )
            mixed = [
                context.mixers[t][name](noise[:, part]) for name, part in context.segments.items()
            ]
            tree.append(np.hstack(mixed))
    if fewer := [stage.id for stage, noise in zip(stages, tree) if len(noise) < stage.openings]:
        message = (
            "stages.json: these stages get one opening for each whole "
            f"window of history: {listing(fewer)}."
        )
        warnings.append(Problem("ModelQuality", message, {"file": "stages.json"}))
    return tuple(tree)
