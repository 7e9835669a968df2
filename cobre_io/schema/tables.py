"""The input tables. A column's name gives its type: `_id`, `_index` and `lag` are whole
numbers, `date` is a date, and the rest are numbers."""

from __future__ import annotations

from typing import NamedTuple


class TableSchema(NamedTuple):
    """`keys` identify a row. Only `signed` numbers may be negative."""

    keys: tuple[str, ...]
    columns: tuple[str, ...]
    required: tuple[str, ...]
    signed: tuple[str, ...]
    aliases: dict[str, str]


def table(keys: str, values: str, **aliases: str) -> TableSchema:
    """Declare columns by name: `?` marks an optional one, and `~` one that may be negative."""
    marked = {word.strip("?~"): word for word in f"{keys} {values}".split()}
    return TableSchema(
        keys=tuple(word.strip("?~") for word in keys.split()),
        columns=tuple(marked),
        required=tuple(name for name, word in marked.items() if "?" not in word),
        signed=tuple(name for name, word in marked.items() if "~" in word),
        aliases=aliases,
    )


GENERAL_TABLES = {
    "scenarios/inflow_seasonal_stats": table("hydro_id stage_id", "~mean_m3s std_m3s?"),
    "scenarios/load_seasonal_stats": table("bus_id stage_id", "~mean_mw std_mw?"),
    "scenarios/non_controllable_stats": table("ncs_id stage_id", "mean std?"),
    "scenarios/inflow_history": table("hydro_id date", "end_date? ~value_m3s", start_date="date"),
    "scenarios/inflow_ar_coefficients": table(
        "hydro_id stage_id lag", "~coefficient residual_std_ratio?"
    ),
    "scenarios/inflow_annual_component": table(
        "hydro_id stage_id",
        "~annual_coefficient ~annual_mean_m3s annual_std_m3s residual_std_ratio?",
    ),
    "scenarios/noise_openings": table("stage_id opening_index entity_index", "~value"),
    "scenarios/external_inflow_scenarios": table("hydro_id stage_id scenario_id", "~value_m3s"),
    "scenarios/inflow_forecast": table("hydro_id stage_id scenario_id?", "~value_m3s"),
    "scenarios/external_load_scenarios": table("bus_id stage_id scenario_id", "~value_mw"),
    "scenarios/external_ncs_scenarios": table(
        "ncs_id stage_id scenario_id", "value", availability_factor="value"
    ),
    "constraints/generic_constraint_bounds": table(
        "constraint_id stage_id block_id? node_id?", "~bound? ~bound_lower? ~bound_upper?"
    ),
}
