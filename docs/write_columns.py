"""Writes `columns.md` from the declarations that the readers and writers use."""

from __future__ import annotations

from pathlib import Path

from cobre_core.tables import (
    BOUNDS_TABLE,
    CASE_TABLES,
    FPHA_TABLE,
    PRICE_TRACE_TABLE,
    RESIDUALS_TABLE,
    RUNS_TABLE,
    SIMULATION_SUMMARIES,
    SIMULATION_TABLES,
    TRAINING_TABLES,
    WATER_VALUES_TABLE,
)
from cobre_io.catalog import TABLES
from cobre_io.schema.tables import TableSchema


def page() -> str:
    """The whole page."""
    lines = ["# Columns", "", "`docs/write_columns.py` writes this page.", ""]
    lines += ["## Input tables", "", "`?` marks an optional column.", ""]
    lines += ["| Table | Keys | Values |", "| --- | --- | --- |"]
    for name, table in TABLES.items():
        values = tuple(column for column in table.columns if column not in table.keys)
        lines.append(f"| `{name}` | {_listed(table, table.keys)} | {_listed(table, values)} |")
    lines += ["", "## Output tables", "", "`?` marks a column that may be null."]
    others = {
        "water_values": WATER_VALUES_TABLE,
        "dictionaries/bounds": BOUNDS_TABLE,
        "fpha_hyperplanes": FPHA_TABLE,
        "residuals": RESIDUALS_TABLE,
        "price_trace": PRICE_TRACE_TABLE,
        "runs": RUNS_TABLE,
    }
    for name, columns in (
        SIMULATION_TABLES | SIMULATION_SUMMARIES | CASE_TABLES | TRAINING_TABLES | others
    ).items():
        lines += ["", f"### {name}", "", "| Column | Type | Unit | Meaning |", "| --- " * 4 + "|"]
        lines += [
            f"| `{c.name}` | {c.type}{'?' * c.nullable} | {c.unit} | {c.description} |"
            for c in columns
        ]
    return "\n".join(lines) + "\n"


def _listed(table: TableSchema, columns: tuple[str, ...]) -> str:
    aliases = {name: f" (or `{alias}`)" for alias, name in table.aliases.items()}
    return ", ".join(
        f"`{name}`{'?' * (name not in table.required)}{aliases.get(name, '')}" for name in columns
    )


if __name__ == "__main__":
    Path(__file__).with_name("columns.md").write_text(page(), encoding="utf-8")
