"""The report's figures, in Plotly's JSON. Plotly reads tags in text, so every name is escaped."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import polars as pl

Chart = dict[str, Any]
BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#444444"
PALETTE = (BLUE, ORANGE, "#2e8b57", "#8a4fbe", "#c0392b", "#7b5e48")
_COLOURS = {
    "Hydro": BLUE,
    "Non-controllable": "#4c9f70",
    "Thermal": ORANGE,
    "Battery": "#e0b400",
    "Imports": "#8a6bbe",
    "Deficit": "#c0392b",
    "Lines, net": "#9aa5b1",
    "Pumping, exports and excess": "#7b5e48",
}


def figure(title: str, unit: str, height: int = 340) -> Chart:
    """An empty chart in the report's style."""
    layout = {
        "title": {"text": escape(title, quote=False), "font": {"size": 15}, "x": 0.02},
        "height": height,
        "margin": {"l": 60, "r": 20, "t": 40, "b": 30},
        "yaxis": {
            "title": {"text": escape(unit, quote=False)},
            "rangemode": "tozero",
            "tickformat": ",~r",
            "automargin": True,
        },
        "legend": {"orientation": "h", "y": -0.2, "traceorder": "normal"},
        "hovermode": "x unified",
        "barmode": "relative",
        "showlegend": True,
    }
    return {"data": [], "layout": layout}


def small_figure(title: str, unit: str) -> Chart:
    """One of two that share a sheet's width."""
    chart = figure(f"{title}, {unit}", "", 270)
    chart["layout"] |= {"margin": {"l": 36, "r": 14, "t": 32, "b": 24}, "font": {"size": 11}}
    chart["layout"]["xaxis"] = {"tickformat": "%d %b<br>%Y", "nticks": 6}
    return chart


def _short(values: Any) -> list[float | None]:
    return [None if value is None else float(f"{value:.6g}") for value in values]


def line(
    chart: Chart, x: Any, y: Any, name: str, colour: str | None = None, dash: str = "solid"
) -> Chart:
    """Add a line; a lone point gets a marker, or it would not show."""
    chart["data"].append(
        {
            "x": list(x),
            "y": _short(y),
            "name": escape(name, quote=False),
            "mode": "lines" if len(x) > 1 else "markers",
            "line": {"dash": dash} | ({"color": colour} if colour else {}),
            "yhoverformat": ",.4~r",
        }
    )
    return chart


def fan(title: str, unit: str, dates: Sequence[str], levels: Mapping[str, Any]) -> Chart:
    """The spread of scenarios about their median and mean."""
    chart = figure(title, unit, 310)
    edge = {"x": dates, "mode": "lines", "line": {"width": 0}, "hoverinfo": "skip"}
    for low, high, opacity in (("p10", "p90", 0.15), ("p25", "p75", 0.25)):
        band = {"name": f"{low[1:]}-{high[1:]}%", "fill": "tonexty"}
        chart["data"] += [
            edge | {"y": _short(levels[low]), "showlegend": False},
            edge | band | {"y": _short(levels[high]), "fillcolor": f"rgba(31,111,178,{opacity})"},
        ]
    line(chart, dates, levels["p50"], "Median", BLUE)
    return line(chart, dates, levels["mean"], "Mean", GREY, "dot")


def band(
    chart: Chart, x: Sequence[str], levels: Sequence[Any], name: str, colour: str, **style: Any
) -> None:
    """Add the middle of three `levels` as a line, and shade between the other two."""
    low, middle, high = levels
    edge = {"x": x, "mode": "lines", "line": style | {"width": 0}, "showlegend": False}
    edge |= {"hoverinfo": "skip", "legendgroup": colour}
    chart["data"] += [
        edge | {"y": _short(low)},
        edge | {"y": _short(high), "fill": "tonexty", "fillcolor": f"{colour}22"},
    ]
    own = line(chart, x, middle, name, colour)["data"][-1]
    own |= {"line": own["line"] | style, "legendgroup": colour}


def convergence(rows: pl.DataFrame, currency: str) -> Chart:
    """The bounds by iteration."""
    bounds = rows.select("lower_bound", "upper_bound_mean").to_numpy()
    largest = abs(bounds).max()
    scales = ((1e10, 1e9, "billion $"), (1e6, 1e6, "million $"), (0, 1, "$"))
    scale, unit = next(own[1:] for own in scales if largest >= own[0])
    chart, iterations = (
        figure("Bounds by iteration", unit.replace("$", currency)),
        rows["iteration"],
    )
    exact = "exact" in rows.get_column("upper_bound_kind", default=pl.Series([""]))
    upper = "Exact cost of the policy" if exact else "Mean cost of the forward paths"
    line(chart, iterations, bounds[:, 1] / scale, upper, ORANGE)
    line(chart, iterations, bounds[:, 0] / scale, "Lower bound", BLUE)
    if len(known := rows.drop_nulls("upper_bound_deterministic")) and not exact:
        certified = known["upper_bound_deterministic"] / scale
        line(chart, known["iteration"], certified, "Certified upper bound", GREY, "dash")
    # The first paths follow no policy, and their cost would flatten all the rest.
    settled = 2 * bounds[(len(rows) - 1) // 2 :]
    if settled.min() > 0 and largest > settled.max():
        chart["layout"]["yaxis"]["range"] = [0, settled.max() / scale]
    return chart


def price_trace(rows: pl.DataFrame, currency: str) -> Chart:
    """Each bus's price, against the time that the long study had trained."""
    chart = figure("First-stage price as the long study trains", f"{currency}/MWh")
    chart["layout"]["xaxis"] = {"title": {"text": "Minutes of training"}, "automargin": True}
    chart["layout"]["legend"]["y"] = -0.3
    for (name,), own in rows.group_by("bus", maintain_order=True):
        line(chart, _short(own["training_seconds"] / 60), own["price"], str(name))
    return chart


def water_values(rows: pl.DataFrame, currency: str) -> Chart:
    """One curve for each stage: dotted, and solid over the levels that training visited."""
    chart = figure("Water value as the stage ends", f"{currency}/MWh", 400)
    chart["layout"]["xaxis"] = {"title": {"text": "Level, % of useful volume"}, "automargin": True}
    chart["layout"]["legend"]["y"] = -0.25
    for own, colour in zip(rows.partition_by("stage_id"), PALETTE):
        name, sure = str(own["end_date"][0]), own.filter(pl.col("is_visited").fill_null(True))
        line(chart, own["level_percent"], own["value_per_mwh"], name, colour, "dot")
        line(chart, sure["level_percent"], sure["value_per_mwh"], name, colour)
        chart["data"][-2] |= {"showlegend": False, "legendgroup": name}
        chart["data"][-1] |= {"hoverinfo": "skip", "legendgroup": name}
    return chart


def by_run(rows: pl.DataFrame, currency: str) -> list[Chart]:
    """One bus's price and stored energy, with a line for each run."""
    prices, stored = figure("Price", f"{currency}/MWh", 420), figure("Stored energy", "%", 420)
    for (name,), own in rows.cast({pl.Date: pl.String}).group_by("run", maintain_order=True):
        line(prices, own["start_date"], own["price"], str(name))
        line(stored, own["end_date"], own["stored_energy_final_percent"], str(name))
    return [prices, stored]


def mix(title: str, dates: Sequence[str], supply_mw: Mapping[str, Sequence[float]]) -> Chart:
    """Supply stacked under the load."""
    chart = figure(title, "MW")
    for name, power in supply_mw.items():
        if name != "Load" and max(map(abs, power)) > 1e-6:
            bar = {"type": "bar", "x": dates, "y": _short(power), "yhoverformat": ",.4~r"}
            chart["data"].append(bar | {"name": name, "marker": {"color": _COLOURS.get(name)}})
    return line(chart, dates, supply_mw["Load"], "Load", "black")
