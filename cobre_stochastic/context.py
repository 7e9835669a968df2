"""Everything random about a study, prepared once and then only read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from cobre_core.errors import Problem, listing
from cobre_core.frozen import Bools, Floats, Frozen, Ints
from cobre_core.graph import Graph
from cobre_core.memo import recalled
from cobre_core.settings import Estimation, ScenarioSource, Settings
from cobre_core.system import System
from cobre_core.timeline import AT_THE_MEAN, Calendar, Stage
from cobre_core.uncertainty import Correlation, InflowData, Statistics, Uncertainty
from cobre_stochastic.correlation import Mixer, build_mixers
from cobre_stochastic.draws import Draws
from cobre_stochastic.estimation import Estimate, estimate
from cobre_stochastic.inflow_model import InflowModel, build_inflow_model, with_forecast
from cobre_stochastic.multiplicative import first_order, multiplicative
from cobre_stochastic.openings import from_scenarios, generate_openings
from cobre_stochastic.record import SeasonalRecord
from cobre_stochastic.residuals import Lognormal, Multiplicative
from cobre_stochastic.strata import can_stratify, stratified

CLASSES = ("inflow", "load", "ncs")


@dataclass(frozen=True, eq=False)
class StochasticContext(Frozen):
    """The inflow model and the opening tree.

    `openings[stage]` is `[opening, dimension]`: hydros, then buses with load noise, then sources
    with statistics. Stages with the same `noise_group` subdivide one season and have the same
    openings, from which each draws on its own. Groups go by the place of their first stage in the
    whole case, of which `earlier_stages` were cut off. Unless `convex`, cuts may overstate a cost.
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
    nodes: Graph | None = None
    training_source: ScenarioSource = ScenarioSource()
    convex: bool = True
    cycle_start: int | None = None
    earlier_stages: int = 0

    @cached_property
    def graph(self) -> Graph:
        """The declared nodes, or else the chain of stages."""
        return self.nodes or Graph.chain(len(self.stages), self.cycle_start)

    def load_mw(self, stage: int, noise: Floats) -> Floats:
        """Each bus's load under `[draw, noisy bus]` noise."""
        given = self.uncertainty
        load_mw = _scaled(given.load_mw, stage, given.noisy_buses, noise)
        as_given = given.has_surplus is not None and given.has_surplus[stage]
        return np.where(as_given, load_mw, np.maximum(load_mw, 0.0))

    def availability(self, stage: int, noise: Floats) -> Floats:
        """Each source's available share under `[draw, source with statistics]` noise."""
        listed = self.uncertainty.has_availability
        return np.clip(_scaled(self.uncertainty.availability, stage, listed, noise), 0.0, 1.0)

    def node_data(self, source: ScenarioSource) -> dict[str, Floats]:
        """By class, `[node, entity]`: what nodes bring under a source's schemes, or NaN."""
        given, data = self.uncertainty, {}
        for name, values in given.by_node.items():
            if getattr(source, name) == "external":
                mean = self.statistics(name).mean[self.graph.stage]
                left_out = np.isnan(values) & np.isfinite(values).any(axis=1, keepdims=True)
                data[name] = np.where(left_out, np.maximum(mean, 0.0), values)
        return data

    def count_openings(self, data: Mapping[str, Floats]) -> Ints:
        """How many openings each node has: one, if its own data leave nothing to draw."""
        stage = self.graph.stage
        brings, draws = np.zeros((2, len(stage)), dtype=bool)
        for name in CLASSES:
            own = np.isfinite(data[name]).any(axis=1) if name in data else brings & False
            brings, draws = (
                brings | own,
                draws | (~own & np.asarray(self.statistics(name).std.any(1))[stage]),
            )
        return np.where(brings & ~draws, 1, np.array(list(map(len, self.openings)))[stage])

    @cached_property
    def node_openings(self) -> Ints:
        """How many openings each node has in training."""
        return self.count_openings(self.training_data)

    def draws(self, stage: int, nodes: Ints, openings: Ints) -> Draws:
        """These openings of these nodes of a stage."""
        noise = self.openings[stage][openings]
        data = {name: values[nodes] for name, values in self.training_data.items()}
        load_mw, availability = (
            with_given(scale(stage, noise[:, self.segments[name]]), data.get(name))
            for name, scale in (("load", self.load_mw), ("ncs", self.availability))
        )
        given = data["inflow"] if np.isfinite(data.get("inflow", np.nan)).any() else None
        return Draws(self.inflow, stage, self.truncate, noise, load_mw, availability, given)

    @cached_property
    def training_data(self) -> dict[str, Floats]:
        """What nodes bring in training."""
        return self.node_data(self.training_source)

    @property
    def in_sample_source(self) -> ScenarioSource:
        """Paths through the tree that training solves: its openings, and its nodes' data."""
        schemes: dict[str, Any] = dict.fromkeys(self.training_data, "external")
        return ScenarioSource(**schemes)

    def statistics(self, name: str) -> Statistics:
        """The means and deviations of a class."""
        given = self.uncertainty
        return {"load": given.load_mw, "ncs": given.availability}.get(
            name, self.estimate.statistics
        )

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


def with_given(drawn: Floats, given: Floats | None) -> Floats:
    """What nodes bring, in the place of what was drawn."""
    return drawn if given is None else np.where(np.isnan(given), drawn, given)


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
    context = _build(
        system.stages,
        system.calendar,
        given,
        noisy_ids,
        [hydros.label(i) for i in range(len(hydros))],
        settings,
        system.nodes,
        min_lags,
        system.earlier_stages,
    )
    context = replace(context, cycle_start=system.cycle_start)
    context = replace(context, warnings=(*context.warnings, *_unlike_laps(context, system)))
    if not settings.stratified_openings:
        return context
    if not any(map(can_stratify, system.stages)):
        message = "config.json: no stage draws several saa openings, so none are stratified."
        idle = Problem("NoEffect", message, {"file": "config.json"})
        return replace(context, warnings=(*context.warnings, idle))
    return replace(context, openings=stratified(context, system))


def _unlike_laps(context: StochasticContext, system: System) -> list[Problem]:
    """Every lap measures a lag against the statistics that it had in the first."""
    if (first := system.cycle_start) is None:
        return []
    model, own, ids = context.inflow, context.estimate.statistics, [s.id for s in system.stages]
    in_first_lap = model.slot_statistics
    for t, d in np.argwhere(model.psi[first:].any(axis=2)).tolist():
        if d < t:
            continue
        later = first + (t - 1 - d) % (len(ids) - first)
        slot = max(len(model.initial_m3s) + first + t - 1 - d, 0)
        was, is_ = (
            np.array([s.mean[k], s.std[k]]) for s, k in ((in_first_lap, slot), (own, later))
        )
        for i in np.flatnonzero(~np.isclose(was, is_).all(axis=0) & (model.psi[first + t, d] != 0)):
            plant = system.hydros.label(int(i))
            message = (
                f"stages.json: on every lap of the cycle, lag {d + 1} of {plant} "
                f"at stage {ids[first + t]} is measured against a mean of {was[0, i]:g} and a "
                f"deviation of {was[1, i]:g}. After the first lap it comes from stage "
                f"{ids[later]}, which has {is_[0, i]:g} and {is_[1, i]:g}, so inflows are off."
            )
            suggestion = "Write out more stages, so that all lags of the cycle are like its own."
            return [Problem("ModelQuality", message, {"file": "stages.json"}, suggestion)]
    return []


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
        Settings(
            estimation=estimation or Estimation(), tree_seed=tree_seed, truncate_inflows=truncate
        ),
        None,
        0,
    )


def _build(
    stages: tuple[Stage, ...],
    calendar: Calendar,
    given: Uncertainty,
    noisy_ids: dict[str, Ints],
    names: list[str],
    settings: Settings,
    nodes: Graph | None,
    min_lags: int,
    earlier: tuple[Stage, ...] = (),
) -> StochasticContext:
    warnings: list[Problem] = []
    history = given.inflow.history
    record = SeasonalRecord(history, calendar, names) if history else None
    fitted_to = _years_to_fit(record, settings.estimation, given.inflow, warnings)
    data = given.inflow
    if not (data.statistics or history):
        data = replace(data, statistics=data.external)
    fitted = _estimate(data, stages, fitted_to, settings, noisy_ids["inflow"], names, warnings)
    if data.external and not given.by_node:
        fitted = _shaped_by_scenarios(fitted, data.external, names, warnings)
    multiplies = settings.inflow_distribution == "multiplicative"
    if multiplies:
        fitted = first_order(fitted, stages, fitted_to, data, warnings)
    model = build_inflow_model(fitted, data, stages, calendar, fitted_to, names, warnings, min_lags)
    if settings.inflow_distribution == "lognormal_3p":
        model = replace(model, law=Lognormal())
    elif multiplies:
        model, fitted = multiplicative(
            model, fitted, stages, fitted_to, noisy_ids["inflow"], names, warnings
        )
    if data.forecast_m3s is not None:
        model = with_forecast(model, data.forecast_m3s)
    unsure = _warn_if_not_convex(model, settings, warnings)
    correlation = given.correlation or fitted.correlation or Correlation()
    ends = np.cumsum([len(noisy_ids[name]) for name in CLASSES]).tolist()
    periods = [calendar.period_of(stage) for stage in (*earlier, *stages)]
    group = np.arange(len(periods))
    for t in range(1, len(periods)):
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
        noise_group=group[len(earlier) :],
        tree_seed=settings.tree_seed,
        truncate=settings.truncate_inflows,
        record=record,
        warnings=(),
        nodes=nodes,
        training_source=settings.training_source,
        convex=not unsure,
        earlier_stages=len(earlier),
    )
    openings = given.openings or generate_openings(context, warnings)
    if settings.external_openings:
        openings = from_scenarios(context, openings)
    _warn_of_undrawn_noise(context, warnings)
    return replace(context, openings=openings, warnings=tuple(warnings))


def _estimate(
    data: InflowData,
    stages: tuple[Stage, ...],
    record: SeasonalRecord | None,
    settings: Settings,
    ids: Ints,
    names: list[str],
    warnings: list[Problem],
) -> Estimate:
    """Studies that differ only in where they start, or in their forecast, have one fit."""
    data = replace(data, past_m3s=None, recent=None, carried=None, forecast_m3s=None)
    inputs = data, stages, record and record.calendar, settings.estimation, ids, names

    def fit() -> tuple[Estimate, list[Problem]]:
        own: list[Problem] = []
        return estimate(data, stages, record, settings.estimation, ids, names, own), own

    fitted, own = recalled(fit, *inputs) if record else fit()
    warnings += own
    return fitted


def _years_to_fit(
    record: SeasonalRecord | None, settings: Estimation, data: InflowData, warnings: list[Problem]
) -> SeasonalRecord | None:
    if not settings.history_years:
        return record
    if record is None or (data.statistics and data.coefficients is not None):
        message = "config.json: nothing is fitted, so estimation.history_years has no effect."
        warnings.append(Problem("NoEffect", message, {"file": "config.json"}))
        return record
    return record.within(*settings.history_years)


def _shaped_by_scenarios(
    fitted: Estimate, moments: Statistics, names: list[str], warnings: list[Problem]
) -> Estimate:
    """Cuts are made on openings, so those must be like the paths that training follows."""
    lagged = np.asarray(fitted.coefficients.any(axis=(0, 2)))
    if fitted.annual:
        lagged = lagged | fitted.annual.coefficient.any(axis=0)
    old = fitted.statistics
    changed = ~np.isclose([old.mean, old.std], [moments.mean, moments.std]).all(axis=(0, 1))
    for plants, message in (
        (lagged, "cuts follow the PAR model, and not these scenarios, for the plants with lags"),
        (changed & ~lagged, "these scenarios' means and deviations replace the statistics of"),
    ):
        if plants.any():
            file, who = "scenarios/external_inflow_scenarios", listing(compress(names, plants))
            warnings.append(Problem("ModelQuality", f"{file}: {message}: {who}.", {"file": file}))
    return replace(
        fitted,
        statistics=Statistics(
            np.where(lagged, old.mean, moments.mean), np.where(lagged, old.std, moments.std)
        ),
        residual_std_ratio=np.where(lagged, fitted.residual_std_ratio, 1.0),
    )


def _warn_if_not_convex(model: InflowModel, settings: Settings, warnings: list[Problem]) -> bool:
    never_negative = isinstance(model.law, Multiplicative) and not model.law.shift_m3s.any()
    causes = {
        "truncating inflows": (settings.truncate_inflows or settings.inflow_lift)
        and not never_negative,
        "lognormal residuals": settings.inflow_distribution == "lognormal_3p",
    }
    if not (model.psi.any() and any(causes.values())):
        return False
    message = (
        f"config.json: with inflow lags, {' and '.join(compress(causes, causes.values()))} "
        "can make the problem non-convex, so the lower bound is not guaranteed."
    )
    suggestion = "The 'penalty' method with normal residuals keeps it, for another inflow model."
    warnings.append(Problem("BoundNotGuaranteed", message, {"file": "config.json"}, suggestion))
    return True


def _warn_of_undrawn_noise(context: StochasticContext, warnings: list[Problem]) -> None:
    undrawn = np.array([stage.sampling_method == AT_THE_MEAN for stage in context.stages])
    for name in CLASSES:
        silenced = undrawn & context.statistics(name).std.any(axis=1)
        if silenced.any() and name not in context.training_data:
            ids = listing(stage.id for stage in compress(context.stages, silenced))
            message = (
                f"stages.json: the {name} deviations have no effect at these stages, "
                f"which have no num_openings: {ids}."
            )
            warnings.append(Problem("NoEffect", message, {"file": "stages.json"}))
