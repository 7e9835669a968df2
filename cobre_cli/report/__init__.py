"""`cobre report`: one HTML file that works offline."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import polars as pl

from cobre_cli.analysis.overview import overview
from cobre_cli.analysis.run import Run
from cobre_cli.report import charts, front, page
from cobre_cli.report.page import section
from cobre_cli.wording import assessment, series, verdict, views
from cobre_io.output.ledger import Ledger
from cobre_io.output.results import Results

_STORE_CHARTS = {
    "storage_final_hm3": ("Final storage", "hm3"),
    "spillage_m3s": ("Spill", "m3/s"),
    "water_value_per_hm3": ("Water value", "$/hm3"),
    "soc_final_mwh": ("Final energy", "MWh"),
    "charge_mw": ("Charge", "MW"),
    "discharge_mw": ("Discharge", "MW"),
    "level_final": ("Final level", "unit"),
    "used": ("Used", "unit"),
    "purchased": ("Bought", "unit"),
    "marginal_value": ("Marginal value", "$/unit"),
}
_STORES = {"hydro": "Each reservoir", "battery": "Each battery", "stock": "Each stock"}
_MOST_CURVES = 6
Figures = Mapping[str, Any]


def write_report(output: Path, force: bool = False) -> Path:
    """Write `report.html` in an output folder."""
    results = Results(output)
    summary, name = results.summary(), output.resolve().name
    sections = list(_headlines(summary))
    if priced := summary["price"]:
        title, header, rows = verdict.prices(priced)
        chart = charts.price_trace(results.read("price_trace"), summary["currency"])
        parts = page.beside([page.table(["Bus", *header[1:]], rows), page.charts(("", [chart]))])
        sections.insert(0, section(title, " ".join(verdict.sentences(priced)), parts))
    if summary["runs"]:
        runs = results.read("runs")
        sections = [front.of_series(summary, runs), *_runs(summary["runs"], runs), *sections]
    if summary["simulation"]:
        found = overview(run := Run(results))
        if priced and "markets" in run.tables:
            sections.insert(0, front.of_week(summary, run))
        name = found["name"]
        sections += [*_costs(found), *_node_prices(found), *_power(found), *_water(found)]
    if "water_values" in results.tables:
        sections += _water_values(results.read("water_values"), summary["currency"])
    if summary["training"]:
        note = (
            "The lower bound rises toward the optimum. Under CVaR it "
            "includes the price of risk, and may pass the forward mean."
        )
        chart = charts.convergence(results.read("convergence"), summary["currency"])
        sections.append(section("Convergence", note, page.charts(("", [chart]))))
    Ledger(output).write({"report.html": page.page("Dispatch study", name, sections)}, force)
    return output / "report.html"


def _runs(found: Figures, rows: pl.DataFrame) -> Iterator[str]:
    if len(rows):
        title, header, lines = series.table(found, rows)
        yield section("Each run", f"{title}.", page.table(header, lines))
    if len(rows) and found["kind"] == "sweep":
        choices = [
            (str(bus), charts.by_run(own, found["currency"]))
            for (bus,), own in rows.group_by("bus", maintain_order=True)
        ]
        yield section("Each what-if, by stage", "", page.charts(*choices))
    if errors := [error["message"] for run in found["runs"] for error in run.get("errors", ())]:
        yield page.folded(f"Errors ({len(errors)})", errors)


def _headlines(summary: Figures) -> Iterator[str]:
    training, assessed, simulation = (summary[k] for k in ("training", "assessment", "simulation"))
    rows = [views.training_rows(training, assessed)] if training else []
    rows += [views.simulation_rows(simulation)] if simulation else []
    yield page.beside(map(page.facts, rows))
    if assessed:
        yield page.paragraphs([" ".join(assessment.sentences(assessed))])
    if warnings := [warning["message"] for warning in summary["warnings"]]:
        yield page.folded(f"The run's warnings ({len(warnings)})", warnings)


def _costs(found: Figures) -> Iterator[str]:
    money = views.money_of(found)
    ordinary, penalties = (
        [r for r in found["costs"] if r["is_penalty"] == p] for p in (False, True)
    )
    rows = [(row["name"].capitalize(), money(row["mean"])) for row in ordinary]
    rows.append(("Penalties, listed next", money(sum(row["mean"] for row in penalties))))
    yield section("Cost by kind", "", page.table(("Kind", "Expected cost, discounted"), rows))

    def paid(row: Figures) -> list[str]:
        return [money(row["mean"]), f"{row['probability']:.1%}"]

    header = ["Expected cost, discounted", "Probability"]
    by_kind = [[r["name"].capitalize(), *paid(r), ", ".join(r["largest_at"])] for r in penalties]
    yield section(
        "Costliest violations",
        "" if penalties else "No limit is violated.",
        page.table(["Violation", *header, "Largest at"], by_kind),
        page.table(["Constraint", *header], [[r["name"], *paid(r)] for r in found["constraints"]]),
    )


def _node_prices(found: Figures) -> Iterator[str]:
    fans = [
        charts.fan(
            own["name"], own["unit"].replace("$", found["currency"]), found["dates"], own["price"]
        )
        for own in found["node_prices"]
    ]
    if fans:
        note = "The prices that differ by node, over the scenarios."
        choices = [(own["name"], [fan]) for own, fan in zip(found["node_prices"], fans)]
        yield section("Uncertain prices", note, page.charts(*choices))


def _water_values(rows: pl.DataFrame, currency: str) -> Iterator[str]:
    rows = rows.filter(
        pl.col("node_id").is_null(), pl.col("value_per_mwh").ne(0).any().over("stage_id")
    )
    stage_ids = rows["stage_id"].unique().sort()
    shown = stage_ids.gather_every(max(-(-len(stage_ids) // _MOST_CURVES), 1)).to_list()
    curves = rows.filter(pl.col("stage_id").is_in(shown)).partition_by("hydro_id")
    curves.sort(key=lambda own: -own["stored_energy_mwh"][-1])
    if choices := [(own["name"][0], [charts.water_values(own, currency)]) for own in curves]:
        note = (
            "What one more MWh of water is worth, against the level at which some stages end. "
            "Where a curve is dotted, training's paths did not go, and the value is rough."
        )
        yield section("Water values", note, page.charts(*choices))


def _power(found: Figures) -> Iterator[str]:
    dates, buses = found["dates"], sorted(found["buses"], key=lambda bus: not bus["has_load"])
    unit = f"{found['currency']}/MWh"
    prices = charts.figure("Mean price at the buses with load", unit)
    for bus in [bus for bus in buses if bus["has_load"]] or buses:
        charts.line(prices, dates, bus["price"]["mean"], bus["name"])
    note = "The cost of one more MWh, averaged over each stage's hours."
    yield section("Spot price", note, page.charts(("", [prices])))

    note = "Supply above the load goes to losses, pumping, exports or excess."
    mix = charts.mix("Mean supply and load", dates, found["mix_mw"])
    yield section("Generation mix", note, page.charts(("", [mix])))

    choices = [
        (
            bus["name"],
            [charts.fan("Price", unit, dates, bus["price"])]
            + ([charts.mix("Mean balance", dates, bus["balance_mw"])] if bus["balance_mw"] else []),
        )
        for bus in buses
    ]
    yield section("Each bus", "", page.charts(*choices))

    risk = charts.figure("Probability of a deficit", "%")
    for bus in (bus for bus in buses if any(bus["deficit_risk"])):
        charts.line(risk, dates, [100 * share for share in bus["deficit_risk"]], bus["name"])
    if risk["data"]:
        yield section(
            "Deficit risk", "Buses that never have one are left out.", page.charts(("", [risk]))
        )
    else:
        yield section("Deficit risk", "No scenario has a deficit.")

    if lines := sorted(found["lines"], key=lambda own: -own["full_direct"] - own["full_reverse"]):
        rows = [
            [
                own["name"],
                views.number(own["mean_flow_mw"]),
                f"{own['full_direct']:.1%}",
                f"{own['full_reverse']:.1%}",
            ]
            for own in lines
        ]
        flows = [(o["name"], [charts.fan("Net flow", "MW", dates, o["flow_mw"])]) for o in lines]
        table = page.table(("Line", "Mean net flow, MW", "Full", "Full in reverse"), rows)
        note = "How much of the time each line is full. Flow is from its source to its target."
        yield section("Exchanges", note, page.beside([table, page.charts(*flows)]))


def _water(found: Figures) -> Iterator[str]:
    dates, ends = found["dates"], found["end_dates"]
    stored = [
        charts.fan(bus["name"], "GWh", ends, bus["stored_gwh"])
        for bus in found["buses"]
        if bus["stored_gwh"]
    ]
    if stored:
        note = "Water above dead storage as each stage ends, valued through the plants downstream."
        note += " Plants of unknown productivity are left out." * found["productivity_unknown"]
        yield section("Stored energy", note, page.charts(("", stored)))

    for kind, title in _STORES.items():
        stores = [store for store in found["stores"] if store["kind"] == kind]
        stores.sort(key=lambda store: -max(store.get("storage_final_hm3", {}).get("p95", [0])))
        choices = [
            (
                s["name"],
                [
                    charts.fan(
                        label,
                        unit.replace("unit", s.get("unit", "")).replace(
                            "$", found["currency"], unit.count("$")
                        ),
                        ends if "_final" in key else dates,
                        s[key],
                    )
                    for key, (label, unit) in _STORE_CHARTS.items()
                    if key in s
                ],
            )
            for s in stores
        ]
        if choices:
            yield section(title, "", page.charts(*choices))

    if inflow := found["inflow_energy_mw"]:
        chart = charts.fan("Whole system", "MW", dates, inflow["simulated"])
        if inflow["history"]:
            for values, name in zip(zip(*inflow["history"]), ("10%", "median", "90%")):
                dash = "solid" if name == "median" else "dash"
                charts.line(chart, dates, values, f"History {name}", charts.ORANGE, dash)
        elif any(inflow["seasonal_mean"]):
            name = "Seasonal mean (the case has no history)"
            charts.line(chart, dates, inflow["seasonal_mean"], name, charts.ORANGE)
        note = (
            "Natural inflows as power, simulated in blue. Early stages "
            "follow the recent inflows, so may lie off the history."
        )
        yield section("History against generated inflows", note, page.charts(("", [chart])))
