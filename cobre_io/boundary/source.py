"""A boundary as it was read, before its entities are matched with those of the case."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

from cobre_core.boundary import BoundaryCuts, misfit
from cobre_core.errors import Problem, listing
from cobre_core.policy import Legend, Row


@dataclass(frozen=True, eq=False)
class Source:
    """`cuts` are at the end of stage `stage_id`. Only our own policies have a `legend`, whose
    deliveries then start with the first after that stage, and its risks with that stage's."""

    cuts: BoundaryCuts
    stage_id: int
    end: date | None
    legend: Legend | None = None
    warnings: tuple[Problem, ...] = ()
    readings: tuple[Row, ...] = ()
    """Those of the last short study that `cobre price` watched."""


def choose_pool(
    pools: Sequence[tuple[int, date | None]],
    stage_id: int | None,
    end: date,
    files: Sequence[str] = (),
) -> int:
    """Of pools with a stage id and an end, that of a stage; or the one that ends with the study."""
    if stage_id is None:
        found, wanted = (
            [i for i, pool in enumerate(pools) if pool[1] == end],
            f"{end}, when this study ends",
        )
        others = f"End the study on one of: {listing(sorted({str(e) for _, e in pools}), 12)}."
    else:
        found, wanted = (
            [i for i, pool in enumerate(pools) if pool[0] == stage_id],
            f"stage {stage_id}",
        )
        others = f"Use one of: {listing(dict.fromkeys(id_ for id_, _ in pools), 12)}."
    if not found:
        looked_in = f" It has {listing(files)}." * bool(files)
        raise misfit(
            f"that policy has no cuts for {wanted}.{looked_in}",
            others if pools else "Train it longer.",
        )
    if len(found) > 1:
        message = f"that policy has {len(found)} sets of cuts for {wanted}."
        raise misfit(message, "End on a stage in which it has one node, or give source_node.")
    return found[0]
