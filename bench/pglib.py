"""The DC optimum of grids in MATPOWER's format, such as PGLib's, as a case of one hour.

As in PGLib's own DC figures, a line's susceptance is x / (r^2 + x^2), and taps are left out.
"""

from __future__ import annotations

import argparse
import re
import time
from pathlib import Path
from typing import Any

import numpy as np

from cobre_cli import Study


def parts(file: Path) -> dict[str, Any]:
    """The grid's files. Its costs must be linear."""
    text = re.sub("%.*", "", file.read_text())
    bus, plant, cost, branch = (
        np.loadtxt(
            text.split(f"mpc.{name} = [")[1].split("]")[0].replace(";", "").splitlines(), ndmin=2
        )
        for name in ("bus", "gen", "gencost", "branch")
    )
    if cost[:, 4].any() or cost[:, 6].any():
        raise SystemExit(f"{file.name} has costs that are not linear")
    hour = {"id": 0, "start_date": "2030-01-01", "end_date": "2030-01-02", "num_openings": 1}
    thermals = [
        {"name": f"G{i}", "bus_id": int(own[0]), "cost_per_mwh": price}
        | {"generation": {"min_mw": own[9], "max_mw": own[8]}}
        for i, (own, price) in enumerate(zip(plant, cost[:, 5]))
        if own[7]
    ]
    lines = [
        {"name": f"{a:g}-{b:g}", "source_bus_id": int(a), "target_bus_id": int(b)}
        | {"capacity": {"direct_mw": mw, "reverse_mw": mw}, "reactance": (r**2 + x**2) / x}
        for a, b, r, x, _, mw in branch[branch[:, 10] > 0, :6]
    ]
    return {
        "config": {},
        # It marks the layout in which a negative load is power at its bus.
        "boundary_conditions": {},
        "stages": {"stages": [hour | {"blocks": [{"id": 0, "hours": 1}]}]},
        "system/buses": {"buses": [{"id": int(id_), "name": f"B{id_:g}"} for id_ in bus[:, 0]]},
        "system/hydros": {"hydros": []},
        "system/thermals": {"thermals": thermals},
        "system/lines": {"lines": lines},
        "scenarios/load_seasonal_stats": {"bus_id": bus[:, 0], "mean_mw": bus[:, 2] + bus[:, 4]},
    }


def main() -> None:
    """Print each grid's cost on both solvers, and how many of its prices `explain` accounts for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    for file in parser.parse_args().files:
        for solver in ("highs", "native"):
            study, began = Study.from_data(parts(file), lp_solver=solver), time.perf_counter()
            results = study.run(iterations=1, scenarios=1)
            cost, seconds = (
                results.summary()["training"]["lower_bound"],
                time.perf_counter() - began,
            )
            print(f"{file.name}, {solver}: {cost:,.2f} in {seconds:.1f} s")
        ids = study.system.buses.ids[:118].tolist()
        told = sum(results.explain(id_, 0, scenario=0)["accounted"] for id_ in ids)
        prices = results.read("buses")["spot_price"].to_numpy()
        print(f"  {told} of {len(ids)} prices, from {prices.min():.2f} to {prices.max():.2f}")


if __name__ == "__main__":
    main()
