"""A simulation run: scenarios are solved and written a batch at a time, on every worker."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cobre_cli.api.notices import Notice, as_warnings, heavy_penalties, mean_penalties, notices
from cobre_cli.api.session import Session, usage_error
from cobre_core import Problem, System
from cobre_core.equipment import KINDS
from cobre_core.errors import InterruptedRunError, listing
from cobre_core.fingerprints import fingerprint
from cobre_io.inputs import digest_inputs
from cobre_io.output.ledger import Ledger
from cobre_io.output.simulation import SimulationWriter, Written
from cobre_sddp import margin_share
from cobre_stochastic import Sampler

_BATCHES_PER_ROUND = 2


def simulate(
    session: Session,
    scenarios: int | None,
    only: Sequence[int] | None,
    policy_path: Path | None,
    on_progress: Callable[[int, int], None] = lambda *_: None,
) -> dict[str, Any]:
    """Simulate, and return the manifest."""
    from cobre_sddp import Simulation, state_legend

    team, system, writer = (
        session.team,
        session.system,
        SimulationWriter(session.output, session.system),
    )
    policy = session.stored_policy(policy_path)
    with session.writing(), writer.without_leftovers() if team.rank == 0 else nullcontext():
        graph = session.graph_under(policy)
        with team.together():
            earlier = writer.earlier() if only is not None else {}
        chosen = system.settings.simulation_source
        if scenarios or (
            earlier and not earlier["cost"].get("exact") and chosen.selection == "enumerated"
        ):
            chosen = replace(chosen, selection="sampled")
        total = scenarios or earlier.get("num_scenarios") or system.settings.simulation_scenarios
        sampler = Sampler(session.context, chosen, total, steps=len(system.simulated.stages))
        total = sampler.total
        source = [chosen, system.settings.tree_seed, system.uncertainty.external]
        source += [system.settings.simulation_years] * bool(system.settings.simulation_years)
        source += ["all cuts"] * system.settings.simulate_inactive_cuts
        identity = fingerprint(graph.fingerprint, policy.stages, source, total)
        numbers = list(range(total)) if only is None else sorted(set(only))
        if only is not None and earlier["run_fingerprint"] != identity:
            message = (
                "--only would mix two runs: "
                "the case, policy, seeds or number of scenarios have changed."
            )
            raise usage_error(message, "Simulate every scenario again.")
        if outside := [number for number in numbers if not 0 <= number < total]:
            raise usage_error(
                f"--only names scenarios that do not exist: {listing(outside)}.",
                f"Use 0 to {total - 1}.",
            )
        simulation = Simulation(graph, sampler)
        written: list[Written] = []
        noticed: set[Notice] = set()
        spares_old = only is None and team.on_root(lambda: writer.has_finished)
        writer.begin(spares_old)
        if not spares_old:
            team.on_root(lambda: Ledger(session.output).withdraw_pages())
        if only is not None:
            written = team.on_root(writer.reopen)
        elif not spares_old:
            team.on_root(writer.clear)

        workers = team.size * team.threads
        size = min(simulation.batch_size, max(-(-len(numbers) // workers), 1))
        step = size * workers * _BATCHES_PER_ROUND
        for start in range(0, len(numbers), step):
            current = numbers[start : start + step]
            own = [current[i] for i in team.share(len(current))]
            with team.together():
                batches = team.map(
                    lambda batch: [
                        (writer.write(each), notices(system, each))
                        for each in simulation.run(batch)
                    ],
                    [own[i : i + size] for i in range(0, len(own), size)],
                )
            reports = team.exchange((batches, session.stop_requested))
            for scenario, own_notices in (
                each for done, _ in reports for batch in done for each in batch
            ):
                written.append(scenario)
                noticed |= own_notices
            on_progress(start + len(current), len(numbers))
            if only is None and any(stop for _, stop in reports):
                break
        if spares_old and len(written) < total:
            message = "a signal stopped the simulation; the finished one from before it stays."
            raise InterruptedRunError(Problem("Interrupted", message, {}, "Simulate again."))
        team.on_root(lambda: Ledger(session.output).withdraw_pages())
        session.warn(as_warnings(noticed))
        penalties = earlier.get("penalties", []) if earlier else _penalties(session, written)
        details = {
            "run_fingerprint": identity,
            "draws": fingerprint(chosen, system.settings.tree_seed),
            "policy": session.policy_record(policy_path, policy),
            "penalties": penalties,
            "currency": system.settings.market.currency,
            "has_noise": sampler.has_noise,
            "sources": list(system.origin.files.values()),
            "warnings": [asdict(warning) for warning in session.warnings],
        }
        return team.on_root(
            lambda: writer.finish(
                written,
                total,
                details | {"study": _describe(session)},
                simulation.stage_lps(),
                state_legend(system, session.context),
                digest_inputs(system, session.context.estimate.statistics, boundary=session.ending),
            )
        )


def _penalties(session: Session, written: list[Written]) -> list[dict[str, Any]]:
    """Their means, with a warning if they are heavy."""
    penalties = mean_penalties(written)
    chances = [1.0 if each.probability is None else each.probability for each in written]
    if any(chances):
        costs = [each.discounted_cost - each.terminal_cost for each in written]
        cost = float(np.average(costs, weights=chances))
        session.warn(heavy_penalties(penalties, cost, "the stages' expected cost", session.system))
    return penalties


def _describe(session: Session) -> dict[str, Any]:
    """What a report needs to know of the case, so that the output folder is enough."""
    system, record = session.system, session.context.record
    accumulated = np.nan_to_num(system.production.accumulated_mw_per_m3s)
    history, route = [], system.graph.route(len(system.simulated.stages))
    if record:
        for t, stage in zip(route, system.simulated.stages):
            years = record.table([stage.season_id])[:, 0] @ accumulated[t]
            years = years[np.isfinite(years)]
            history.append(
                np.percentile(years, [10, 50, 90]).tolist() if years.size else [None] * 3
            )
    return {
        "name": session.name.encode(errors="replace").decode(),
        "stages": [
            {
                "id": s.id,
                "start": s.start,
                "end": s.end,
                "block_ids": s.block_ids,
                "block_hours": s.block_hours,
            }
            for s in system.simulated.stages
        ],
        **{kind.key: _listed(system.of(kind), system) for kind in KINDS.values()},
        "future": {
            "is_valued": system.values_its_end,
            "margin_share": margin_share(session.boundary_readings, system),
        },
        "market": asdict(system.settings.market),
        "constraints": {"ids": system.constraints.ids, "names": system.constraints.names},
        "stock_units": system.of(KINDS["stock"]).units,
        "node_prices": _node_prices(system),
        "import_contract_ids": system.contracts.ids[system.contracts.is_import],
        "historical_inflow_energy_mw": history or None,
        "mean_inflow_energy_mw": (session.context.estimate.statistics.mean * accumulated).sum(
            axis=1
        )[route],
    }


def _node_prices(system: System) -> list[dict[str, Any]]:
    """Those that some nodes change: at every node, the mean over its stage's hours."""
    found, changes = [], system.node_data.changes if system.node_data else ()
    for kind in KINDS.values():
        if not (price := kind.price) or not any(
            price.field in c.get(kind.field, ()) for c in changes
        ):
            continue
        by_node, usual = (
            np.array(list(map(partial(_mean_price, system, kind), system.graph.stage, variants)))
            for variants in (system.variant_of_node, 0 * system.variant_of_node)
        )
        found += [
            {
                "kind": kind.name,
                "name": system.of(kind).names[i],
                "unit": price.unit,
                "by_node": dict(zip(map(str, system.graph.ids), by_node[:, i].tolist())),
            }
            for i in np.flatnonzero(~np.isclose(by_node, usual, rtol=1e-12, atol=0).all(axis=0))
        ]
    return found


def _mean_price(system: System, kind: Any, t: int, variant: int) -> Any:
    prices, hours = (
        getattr(system.variant(variant).of(kind), kind.price.field)[t],
        system.stages[t].hours,
    )
    return prices if prices.ndim == 1 else hours @ prices[: len(hours)] / hours.sum()


def _listed(entities: Any, system: System) -> dict[str, Any]:
    buses = {"bus_ids": system.buses.ids[entities.bus]} if hasattr(entities, "bus") else {}
    return {"ids": entities.ids, "names": entities.names, **buses}
