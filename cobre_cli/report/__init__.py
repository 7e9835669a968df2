"""`cobre report`: one HTML file that works offline."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import polars as pl
from plotly.offline import get_plotlyjs

from cobre_cli import views
from cobre_cli.report import charts
from cobre_cli.report.aggregates import Aggregates, percentiles
from cobre_io.output.files import Folder, read_json
from cobre_io.output.manifest import MANIFEST
from cobre_io.output.results import Results

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; }
body { max-width: 1200px; margin: 0 auto; padding: 16px; }
h2 { margin: 1.4em 0 0; border-bottom: 1px solid #ddd; }
p { color: #555; margin: 0.4em 0; }
table { border-collapse: collapse; margin-top: 0.5em; align-self: start; }
th, td { text-align: left; vertical-align: top; padding: 3px 18px 3px 0; }
th { white-space: nowrap; }
.grid { display: grid; gap: 8px; }
.grid { grid-template-columns: repeat(auto-fit, minmax(min(440px, 100%), 1fr)); }
.grid > div { min-width: 0; }
"""


def write_report(output: Path) -> Path:
    """Write `report.html` in an output folder."""
    results = Results(output)
    summary, name = results.summary(), output.resolve().name
    shown = (("training", views.training_rows), ("simulation", views.simulation_rows))
    sections = [_grid(_facts(rows(summary[phase])) for phase, rows in shown if summary[phase])]
    if summary["simulation"]:
        data = Aggregates(results, read_json(output / "simulation" / MANIFEST))
        name = data.study["name"]
        sections += _simulation_sections(data)
    if summary["training"]:
        note = (
            "The lower bound rises toward the optimum. Under CVaR it "
            "includes the price of risk, and may pass the forward mean."
        )
        sections.append(
            _section("Convergence", note, [charts.convergence(results.read("convergence"))])
        )
    page = (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(name)}</title><style>{_STYLE}</style><script>{get_plotlyjs()}</script></head>"
        f"<body><h1>Dispatch study: {escape(name)}</h1>{''.join(sections)}"
        # Each chart is first drawn before its neighbours exist, and must then fit its final cell.
        "<script>window.dispatchEvent(new Event('resize'))</script></body></html>"
    )
    Folder(output).write("report.html", page.encode(errors="replace"))
    return output / "report.html"


def _simulation_sections(data: Aggregates) -> Iterator[str]:
    dates = [stage["start"] for stage in data.study["stages"]]
    names = dict(zip(data.study["buses"]["ids"], data.study["buses"]["names"]))

    def fans(frame: pl.DataFrame, column: str, unit: str, buses: Iterable[int]) -> list[Any]:
        return [
            charts.fan(names[b], unit, dates, percentiles(frame.filter(bus_id=b), column))
            for b in sorted(buses)
        ]

    loaded = set(data.buses.filter(pl.col("load_mw") > 0)["bus_id"]) or set(names)
    if data.hydros is not None:
        note = (
            "Water above dead storage at the end of each stage, "
            "valued through every plant downstream."
        )
        note += " Plants of unknown productivity are left out." * data.hydros["unknown"].any()
        yield _section(
            "Stored energy",
            note,
            fans(data.hydros, "stored_gwh", "GWh", set(data.hydros["bus_id"])),
        )
    note = "The cost of one more MWh, averaged over each stage's hours, at the buses with load."
    yield _section("Spot price", note, fans(data.buses, "spot_price", "$/MWh", loaded))
    note = "Supply above the load goes to losses, pumping, exports or excess."
    yield _section("Generation mix", note, [charts.mix(dates, data.mix_mw())])

    risk, chart = data.deficit_risk(), charts.figure("Scenarios with a deficit", "%")
    for bus in sorted(set(risk.filter(pl.col("risk") > 0)["bus_id"])):
        charts.line(
            chart, dates, 100 * risk.filter(bus_id=bus)["risk"], names[bus], showlegend=True
        )
    note = (
        "Buses that never have one are left out."
        if chart.data
        else f"None of the {data.count} scenarios has a deficit."
    )
    yield _section("Deficit risk", note, [chart] if chart.data else [])

    rows = [
        (what, views.money(cost), f"{share:.1%}", ", ".join(who))
        for what, cost, share, who in data.violations()
    ]
    header = ("Violation", "Expected cost, discounted", "Scenarios", "Largest at")
    yield _section("Dearest violations", "" if rows else "No limit is violated.", []) + (
        _table(header, rows) if rows else ""
    )

    if data.hydros is not None:
        chart = charts.fan(
            "Whole system", "MW", dates, percentiles(data.hydros, "incremental_inflow_energy_mw")
        )
        if history := data.study["historical_inflow_energy_mw"]:
            for values, name, dash in zip(
                zip(*history),
                ("History 10%", "History median", "History 90%"),
                ("dash", "solid", "dash"),
            ):
                charts.line(chart, dates, values, name, charts.ORANGE, dash)
        else:
            charts.line(
                chart,
                dates,
                data.study["mean_inflow_energy_mw"],
                "Seasonal mean (the case has no history)",
                charts.ORANGE,
            )
        note = (
            "Natural inflows as power, simulated in blue. Early stages "
            "follow the recent inflows, so may lie off the history."
        )
        yield _section("History against generated inflows", note, [chart])


def _section(title: str, note: str, figures: list[Any]) -> str:
    drawn = (
        f.to_html(full_html=False, include_plotlyjs=False, config={"displaylogo": False})
        for f in figures
    )
    return f"<h2>{title}</h2><p>{note}</p>{_grid(drawn)}"


def _grid(cells: Iterable[str]) -> str:
    return f'<div class="grid">{"".join(cells)}</div>'


def _facts(rows: Mapping[str, str]) -> str:
    return (
        "<table>"
        + "".join(f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in rows.items())
        + "</table>"
    )


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in [("th", header), *(("td", r) for r in rows)]
    ]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"
