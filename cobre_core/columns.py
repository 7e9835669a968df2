"""How output columns are declared."""

from __future__ import annotations

from typing import NamedTuple


class Column(NamedTuple):
    """One column of an output table."""

    name: str
    type: str
    nullable: bool
    unit: str
    description: str


def columns(declaration: str) -> tuple[Column, ...]:
    """Read lines of `name type unit description`; `?` marks nullable and `-` no unit."""
    lines = [line.split(maxsplit=3) for line in declaration.splitlines() if line.strip()]
    return tuple(
        Column(name, kind.rstrip("?"), kind.endswith("?"), unit.strip("-"), description)
        for name, kind, unit, description in lines
    )


WHEN = """
    stage_id i32 - Stage
    block_id i32? - Block; null in a row for the whole stage
"""
NODE = "node_id i32 - Node of the policy graph; without nodes, the stage's place"
WHERE = f"""
    stage_id i32 - Stage
    {NODE}
"""
STATE = "operative_state_code i8 - 0 out of service, 1 no capacity, 2 operating, 3 at capacity"
