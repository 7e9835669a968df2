"""A what-if is judged by its effect: how the resolved case differs from one without its changes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from cobre_core.equipment import CONSTRAINTS, KINDS
from cobre_core.system import System
from cobre_io.inputs import REST, differing, digest_inputs
from cobre_io.what_if.change import Placed


def judge(changes: Sequence[Placed], base: System, system: System) -> list[dict[str, Any]]:
    """Warn of what did not move though it was picked, and the reverse. Returns all that moved."""
    found = list(differing(digest_inputs(base), digest_inputs(system)))
    found = [row for row in found if row["subject"] != "files"]
    moved = {row["subject"] for row in found}
    labels = {
        (kind.name, int(id_)): own.label(i)
        for kind in (*KINDS.values(), CONSTRAINTS)
        for own in [system.of(kind)]
        for i, id_ in enumerate(own.ids)
    }
    for each in changes:
        idle = [labels[s] for s in sorted(each.subjects & labels.keys()) if labels[s] not in moved]
        for about in [] if REST in moved else idle or [""] * (each.moved and not moved):
            each.warn("moves nothing that the study uses" + ", in" * bool(about), about)
    others = {*labels.values()} - {labels.get(own) for each in changes for own in each.subjects}
    is_pointed = all(each.subjects for each in changes if each.moved)
    sets_start = any("conditions" in each.change.stems[0] for each in changes)
    for row in found if changes else ():
        is_beside = is_pointed and row["subject"] in others
        if row["field"] and (
            is_beside or (row["field"] == "initial_storage_hm3" and not sets_start)
        ):
            changes[0].warn("or a later change also moves", f"{row['field']} of {row['subject']}")
    return found
