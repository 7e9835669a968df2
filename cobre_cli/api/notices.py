"""Warnings that only the operation of the system can bring."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from cobre_cli.api.session import Session
from cobre_core import Problem, ScenarioSource, SolverError, System
from cobre_core.equipment import KINDS
from cobre_core.errors import listing
from cobre_core.events import ScenarioResult
from cobre_io.defaults import PRICED_BY
from cobre_stochastic import Sampler

if TYPE_CHECKING:
    from cobre_sddp import PolicyGraph

Notice = tuple[str, str, str]
"""The kind of a warning, its message, and one thing that it is about."""

_PATHS_AFTER_TRAINING = 20
_PAID = 1e-3


def notices(system: System, result: ScenarioResult) -> set[Notice]:
    """What one scenario shows."""
    found = {
        (
            "DefaultUsed",
            "penalties.json: these defaults were paid, and so moved the answer",
            f"{key} = {value}",
        )
        for column, key in PRICED_BY.items()
        if (value := system.origin.defaults.get(f"penalties.json: {key}"))
        and result.tables["costs"][column].max() > _PAID
    }
    for kind in (kind for kind in KINDS.values() if kind.table in result.tables):
        entities, table = system.of(kind), result.tables[kind.table]
        for message, rows in kind.notices(entities, table):
            for i in np.searchsorted(entities.ids, np.unique(table[kind.id_column][rows])).tolist():
                found.add(("ModelQuality", f"{kind.file}: {message}", entities.label(i)))
    return found


def as_warnings(found: Iterable[Notice]) -> list[Problem]:
    """One for each message."""
    about = defaultdict(list)
    for kind, message, subject in sorted(set(found)):
        about[kind, message].append(subject)
    return [
        Problem(
            kind,
            f"{message}: {listing(subjects)}.",
            {"file": message.split(":")[0], "about": subjects},
        )
        for (kind, message), subjects in about.items()
    ]


def warn_of_paid_defaults(session: Session, graph: PolicyGraph) -> None:
    """Training sees no costs by kind, so a case with default prices is run over a few paths."""
    from cobre_sddp import Simulation

    if any(
        f"penalties.json: {key}" in session.system.origin.defaults for key in PRICED_BY.values()
    ):
        schemes = dict.fromkeys(session.context.training_data, "external")
        source, count = ScenarioSource(**schemes), _PATHS_AFTER_TRAINING  # type: ignore[arg-type]
        simulation = Simulation(
            graph, Sampler(session.context, source, count, steps=len(graph.system.simulated.stages))
        )
        with suppress(SolverError):
            session.warn(
                as_warnings(
                    n for i in range(count) for n in notices(graph.system, *simulation.run([i]))
                )
            )
