"""A seeded generator of invented systems, at national scale by default."""

from __future__ import annotations

import json
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cobre_core.frozen import Floats

_BUSES = ("North", "East", "Centre", "South")
_BLOCKS = (("peak", 0.125, 1.2), ("day", 0.5, 1.05), ("night", 0.375, 0.8667))
_PLANTS_PER_RIVER = 5
_FIRST_YEAR = 2030
PENALTIES = {
    "bus": {"deficit_segments": [{"depth_mw": None, "cost": 4000}], "excess_cost": 0.01},
    "line": {"exchange_cost": 0.01},
    "non_controllable_source": {"curtailment_cost": 0.005},
    "hydro": {
        "spillage_cost": 0.001,
        "turbined_cost": 0.002,
        "diversion_cost": 0.001,
        "storage_violation_below_cost": 5e6,
        "filling_target_violation_cost": 1e6,
        "turbined_violation_below_cost": 5000,
        "outflow_violation_below_cost": 2000,
        "outflow_violation_above_cost": 500,
        "generation_violation_below_cost": 4500,
        "evaporation_violation_cost": 40000,
        "water_withdrawal_violation_cost": 20000,
        "inflow_nonnegativity_cost": 30000,
    },
}


def synthetic_history(
    rng: np.random.Generator, mean_m3s: Floats, region: Any, years: int
) -> pl.DataFrame:
    """Monthly lognormal inflows with a wet season, persistence, and weather shared by region."""
    months, plants = 12 * years, len(mean_m3s)
    shocks = 0.45 * rng.standard_normal((months, 1)) + 0.5 * rng.standard_normal((months, plants))
    shocks += 0.74 * rng.standard_normal((months, int(region.max()) + 1))[:, region]
    for month in range(1, months):
        shocks[month] = 0.7 * shocks[month - 1] + 0.71 * shocks[month]
    season = 1 + 0.55 * np.cos(2 * np.pi * (np.arange(months)[:, None] - 1 - region) / 12)
    first = np.datetime64(f"{_FIRST_YEAR - years}-01")
    return pl.DataFrame(
        {
            "hydro_id": np.repeat(np.arange(plants), months),
            "date": np.tile((first + np.arange(months)).astype("datetime64[D]"), plants),
            "value_m3s": (mean_m3s * season * np.exp(0.28 * shocks - 0.04)).T.ravel().round(1),
        }
    )


def monthly_stages(count: int, openings: int) -> list[dict[str, Any]]:
    """Stages of three blocks, from January of the first year."""
    days = [date(_FIRST_YEAR + month // 12, month % 12 + 1, 1) for month in range(count + 1)]
    return [
        {
            "id": t,
            "start_date": str(days[t]),
            "end_date": str(days[t + 1]),
            "num_scenarios": openings,
            "blocks": [
                {"id": k, "name": name, "hours": share * 24 * (days[t + 1] - days[t]).days}
                for k, (name, share, _) in enumerate(_BLOCKS)
            ],
        }
        for t in range(count)
    ]


def generate_case(
    folder: Path, *, seed: int = 0, hydros: int = 150, stages: int = 24, openings: int = 20
) -> None:
    """Write a case of rivers and thermal plants on four buses, with sixty years of history."""
    rng, plants = np.random.default_rng(seed), np.arange(hydros)
    river, place = np.divmod(plants, _PLANTS_PER_RIVER)
    bus = river % len(_BUSES)
    inflow, rho = rng.uniform(40, 400, hydros).round(), rng.uniform(0.25, 1.1, hydros).round(3)
    flow = np.array([inflow[i - place[i] : i + 1].sum() for i in plants])
    useful = np.where(
        (place == 0) | (rng.random(hydros) < 0.3), flow * 2.6 * rng.uniform(1, 4, hydros), 0
    ).round()
    hydro_mw = np.bincount(bus, flow * rho, len(_BUSES))
    load = 1.3 * (0.7 * hydro_mw + 0.3 * hydro_mw.mean())
    thermal_bus = np.arange(max(hydros * 4 // 5, len(_BUSES))) % len(_BUSES)
    thermal_mw = 0.4 * load[thermal_bus] / np.bincount(thermal_bus)[thermal_bus]
    link = round(0.2 * load.mean())
    documents = {
        "config.json": {
            "training": {
                "forward_passes": 8,
                "stopping_rules": [{"type": "iteration_limit", "limit": 10}],
            },
            "simulation": {"enabled": True, "num_scenarios": 100},
        },
        "penalties.json": PENALTIES,
        "stages.json": {
            "policy_graph": {"type": "finite_horizon", "annual_discount_rate": 0.08},
            "stages": monthly_stages(stages, openings),
        },
        "initial_conditions.json": {
            "storage": [{"hydro_id": i, "value_hm3": 100 + useful[i] / 2} for i in plants]
        },
        "system/buses.json": {"buses": [{"id": b, "name": name} for b, name in enumerate(_BUSES)]},
        "system/lines.json": {
            "lines": [
                {
                    "id": b,
                    "name": f"{name}-{_BUSES[b - 1]}",
                    "source_bus_id": b,
                    "target_bus_id": (b - 1) % len(_BUSES),
                    "capacity": {"direct_mw": link, "reverse_mw": link},
                    "losses_percent": 2,
                }
                for b, name in enumerate(_BUSES)
            ]
        },
        "system/hydros.json": {
            "hydros": [
                {
                    "id": i,
                    "name": f"River {river[i] + 1} dam {place[i] + 1}",
                    "bus_id": bus[i],
                    "downstream_id": i + 1
                    if place[i] < _PLANTS_PER_RIVER - 1 and i + 1 < hydros
                    else None,
                    "reservoir": {"min_storage_hm3": 100, "max_storage_hm3": 100 + useful[i]},
                    "outflow": {"min_outflow_m3s": round(0.1 * flow[i])},
                    "generation": {
                        "model": "constant_productivity",
                        "min_turbined_m3s": 0,
                        "max_turbined_m3s": round(1.7 * flow[i]),
                        "min_generation_mw": 0,
                        "max_generation_mw": round(1.7 * flow[i] * rho[i]),
                    },
                }
                for i in plants
            ]
        },
        "system/thermals.json": {
            "thermals": [
                {
                    "id": i,
                    "name": f"Thermal {i + 1}",
                    "bus_id": b,
                    "cost_per_mwh": round(rng.lognormal(5.2, 0.7), 2),
                    "generation": {"min_mw": 0, "max_mw": round(thermal_mw[i])},
                }
                for i, b in enumerate(thermal_bus)
            ]
        },
        "scenarios/load_factors.json": {
            "load_factors": [
                {
                    "bus_id": b,
                    "stage_id": t,
                    "block_factors": [
                        {"block_id": k, "factor": block[2]} for k, block in enumerate(_BLOCKS)
                    ],
                }
                for b in range(len(_BUSES))
                for t in range(stages)
            ]
        },
    }
    tables = {
        "system/hydro_energy_productivity.csv": pl.DataFrame(
            {"hydro_id": plants, "equivalent_productivity_mw_per_m3s": rho}
        ),
        "scenarios/inflow_history.csv": synthetic_history(rng, inflow, bus, 60),
        "scenarios/load_seasonal_stats.csv": pl.DataFrame(
            [
                {
                    "bus_id": b,
                    "stage_id": t,
                    "mean_mw": round(load[b] * (1 + 0.04 * np.cos(np.pi * t / 6))),
                    "std_mw": 0,
                }
                for b in range(len(_BUSES))
                for t in range(stages)
            ]
        ),
    }
    for name in ("system", "scenarios"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    for name, document in documents.items():
        (folder / name).write_text(
            json.dumps(document, indent=2, default=lambda number: number.item()) + "\n"
        )
    for name, table in tables.items():
        table.write_csv(folder / name)
