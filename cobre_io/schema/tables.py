"""The input tables. A column's name gives its type: `_id`, `_index` and `lag` are whole
numbers, `date` is a date, and the rest are numbers."""

from __future__ import annotations

from typing import NamedTuple

from cobre_io.schema.hydros import HydroPenalties


class TableSchema(NamedTuple):
    """`keys` identify a row. Only `signed` numbers may be negative."""

    keys: tuple[str, ...]
    columns: tuple[str, ...]
    required: tuple[str, ...]
    signed: tuple[str, ...]
    aliases: dict[str, str]


def _table(keys: str, values: str, **aliases: str) -> TableSchema:
    """Declare columns by name: `?` marks an optional one, and `~` one that may be negative."""
    marked = {word.strip("?~"): word for word in f"{keys} {values}".split()}
    return TableSchema(
        keys=tuple(word.strip("?~") for word in keys.split()),
        columns=tuple(marked),
        required=tuple(name for name, word in marked.items() if "?" not in word),
        signed=tuple(name for name, word in marked.items() if "~" in word),
        aliases=aliases,
    )


_TURBINES = "min_turbined_m3s? max_turbined_m3s? min_generation_mw? max_generation_mw?"

TABLES = {
    "scenarios/inflow_seasonal_stats": _table("hydro_id stage_id", "~mean_m3s std_m3s"),
    "scenarios/load_seasonal_stats": _table("bus_id stage_id", "~mean_mw std_mw"),
    "scenarios/non_controllable_stats": _table("ncs_id stage_id", "mean std"),
    "scenarios/inflow_history": _table("hydro_id date", "end_date? ~value_m3s", start_date="date"),
    "scenarios/inflow_ar_coefficients": _table(
        "hydro_id stage_id lag", "~coefficient residual_std_ratio?"
    ),
    "scenarios/inflow_annual_component": _table(
        "hydro_id stage_id",
        "~annual_coefficient ~annual_mean_m3s annual_std_m3s residual_std_ratio?",
    ),
    "scenarios/noise_openings": _table("stage_id opening_index entity_index", "~value"),
    "scenarios/external_inflow_scenarios": _table("hydro_id stage_id scenario_id", "~value_m3s"),
    "scenarios/external_load_scenarios": _table("bus_id stage_id scenario_id", "value_mw"),
    "scenarios/external_ncs_scenarios": _table(
        "ncs_id stage_id scenario_id", "value", availability_factor="value"
    ),
    "system/hydro_geometry": _table("hydro_id volume_hm3", "~height_m area_km2"),
    "system/hydro_energy_productivity": _table(
        "hydro_id stage_id?",
        "equivalent_productivity_mw_per_m3s? reference_outflow_m3s? "
        "specific_productivity_mw_per_m3s_per_m? integrated_equivalent_productivity_mw_per_m3s?",
    ),
    "system/fpha_hyperplanes": _table(
        "hydro_id stage_id? plane_id",
        "~gamma_0 gamma_v gamma_q ~gamma_s kappa? valid_v_min_hm3? valid_v_max_hm3? "
        "valid_q_max_m3s?",
    ),
    "system/tailrace_curves": _table(
        "hydro_id family_id segment_id",
        "~downstream_reference_level_m? outflow_min_m3s outflow_max_m3s "
        + " ".join(f"~coefficient_{power}" for power in range(5)),
    ),
    "constraints/hydro_bounds": _table(
        "hydro_id stage_id block_id?",
        f"min_storage_hm3? max_storage_hm3? {_TURBINES} min_outflow_m3s? max_outflow_m3s? "
        "max_diversion_m3s? filling_min_rate_m3s? ~water_withdrawal_m3s? "
        "min_diversion_m3s? min_spillage_m3s? max_spillage_m3s?",
    ),
    "constraints/hydro_unit_group_bounds": _table(
        "hydro_id hydro_unit_group_id stage_id block_id?", _TURBINES
    ),
    "constraints/thermal_bounds": _table(
        "thermal_id stage_id block_id?", "min_generation_mw? max_generation_mw? ~cost_per_mwh?"
    ),
    "constraints/line_bounds": _table("line_id stage_id block_id?", "direct_mw? reverse_mw?"),
    "constraints/pumping_bounds": _table(
        "station_id stage_id block_id?", "min_m3s? max_m3s?", pumping_station_id="station_id"
    ),
    "constraints/contract_bounds": _table(
        "contract_id stage_id block_id?", "min_mw? max_mw? ~price_per_mwh?"
    ),
    "constraints/ncs_bounds": _table("ncs_id stage_id block_id?", "available_generation_mw?"),
    "constraints/generic_constraint_bounds": _table(
        "constraint_id stage_id block_id?", "~bound? ~bound_lower? ~bound_upper?"
    ),
    "constraints/penalty_overrides_bus": _table("bus_id stage_id", "excess_cost?"),
    "constraints/penalty_overrides_bus_deficit": _table(
        "bus_id stage_id block_id? segment_index", "depth_mw?"
    ),
    "constraints/penalty_overrides_line": _table("line_id stage_id", "exchange_cost?"),
    "constraints/penalty_overrides_hydro": _table(
        "hydro_id stage_id", " ".join(f"{name}?" for name in HydroPenalties.__struct_fields__)
    ),
    "constraints/penalty_overrides_ncs": _table(
        "ncs_id stage_id", "curtailment_cost?", source_id="ncs_id"
    ),
}
