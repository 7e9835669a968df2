"""The report's figures. Plotly reads tags in text, so every name is escaped."""

from __future__ import annotations

from html import escape
from typing import Any

import plotly.graph_objects as go
import polars as pl

BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#444444"
_MIX_COLOURS = {
    "Hydro": BLUE,
    "Non-controllable": "#4c9f70",
    "Thermal": ORANGE,
    "Imports": "#8a6bbe",
    "Deficit": "#c0392b",
}


def figure(title: str, unit: str, height: int = 340) -> Any:
    """An empty chart in the report's style."""
    return go.Figure(
        layout={
            "template": "plotly_white",
            "title": {"text": escape(title, quote=False), "font": {"size": 15}, "x": 0.02},
            "height": height,
            "margin": {"l": 60, "r": 20, "t": 40, "b": 30},
            "yaxis": {"title": unit, "rangemode": "tozero", "tickformat": ",~r"},
            "legend": {"orientation": "h", "y": -0.16, "traceorder": "normal"},
            "hovermode": "x unified",
        }
    )


def line(
    chart: Any,
    x: Any,
    y: Any,
    name: str,
    colour: str | None = None,
    dash: str = "solid",
    **more: Any,
) -> None:
    """Add a line; a lone point gets a marker, or it would not show."""
    mode = "lines" if len(x) > 1 else "markers"
    chart.add_scatter(
        x=list(x),
        y=list(y),
        name=escape(name, quote=False),
        mode=mode,
        line={"color": colour, "dash": dash},
        yhoverformat=",.4~r",
        **more,
    )


def fan(title: str, unit: str, dates: list[str], levels: pl.DataFrame) -> Any:
    """The spread of scenarios about their median and mean."""
    chart = figure(title, unit, 310)
    for low, high, opacity in (("p10", "p90", 0.15), ("p25", "p75", 0.25)):
        edge = {"x": dates, "mode": "lines", "line": {"width": 0}, "hoverinfo": "skip"}
        chart.add_scatter(y=levels[low].to_list(), showlegend=False, **edge)
        chart.add_scatter(
            y=levels[high].to_list(),
            name=f"{low[1:]}-{high[1:]}%",
            fill="tonexty",
            fillcolor=f"rgba(31,111,178,{opacity})",
            **edge,
        )
    line(chart, dates, levels["p50"], "Median", BLUE)
    line(chart, dates, levels["mean"], "Mean", GREY, "dot")
    return chart


def convergence(rows: pl.DataFrame) -> Any:
    """The bounds by iteration."""
    largest = rows.select(
        pl.max_horizontal(pl.col("lower_bound", "upper_bound_mean").abs()).max()
    ).item()
    scale, unit = (
        (1e9, "billion $")
        if largest >= 1e10
        else (1e6, "million $")
        if largest >= 1e6
        else (1, "$")
    )
    chart = figure("Bounds by iteration", unit)
    line(
        chart,
        rows["iteration"],
        rows["upper_bound_mean"] / scale,
        "Mean cost of the forward paths",
        ORANGE,
    )
    line(chart, rows["iteration"], rows["lower_bound"] / scale, "Lower bound", BLUE)
    if len(certified := rows.drop_nulls("upper_bound_deterministic")):
        line(
            chart,
            certified["iteration"],
            certified["upper_bound_deterministic"] / scale,
            "Certified upper bound",
            GREY,
            "dash",
        )
    # The first paths follow no policy, and their cost would flatten all the rest.
    settled = 2 * rows.select("lower_bound", "upper_bound_mean").tail(len(rows) // 2 + 1).to_numpy()
    if settled.min() > 0 and largest > settled.max():
        chart.update_yaxes(range=[0, settled.max() / scale])
    return chart


def mix(dates: list[str], supply_mw: dict[str, list[float]]) -> Any:
    """Supply stacked under the load."""
    chart = figure("Mean supply and load", "MW")
    for name, colour in _MIX_COLOURS.items():
        if name in supply_mw:
            chart.add_bar(
                x=dates, y=supply_mw[name], name=name, marker_color=colour, yhoverformat=",.4~r"
            )
    line(chart, dates, supply_mw["Load"], "Load", "black")
    return chart.update_layout(barmode="stack")
