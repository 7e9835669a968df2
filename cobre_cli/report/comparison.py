"""`cobre compare --report`: two runs on one page."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cobre_cli.analysis.compare import Comparison
from cobre_cli.analysis.operation import BUS
from cobre_cli.analysis.run import refusal
from cobre_cli.report import charts, page
from cobre_cli.wording import comparison as wording
from cobre_io.output.files import Folder, reporting

_HEADING, _ROWS_SHOWN = "Comparison", 20


def write_comparison(comparison: Comparison, found: Mapping[str, Any], path: Path) -> Path:
    """Write the page, in place of none but an earlier one."""
    with reporting(path):
        if path.exists() and f"<body><h1>{_HEADING}: ".encode() not in path.read_bytes():
            raise refusal(f"{path} exists, and is not a comparison.", "Move it away.")
    names = [run.study["name"] for run in comparison.runs]
    sections = [
        page.paragraphs([f"A is {found['a']}, and B is {found['b']}.", *wording.sentences(found)]),
        page.section("By stage", "Means over the scenarios.", page.charts(*_by_bus(comparison))),
        *(
            page.section(own.title, "", page.table(*own[1:]))
            for own in wording.tables(found, _ROWS_SHOWN)
        ),
    ]
    Folder(path.parent).write(path.name, page.page(_HEADING, " and ".join(names), sections))
    return path


def _by_bus(comparison: Comparison) -> list[tuple[str, list[charts.Chart]]]:
    dates, titles = (
        [start for start, _ in comparison.dates],
        (("Price", "$/MWh"), ("Stored energy", "GWh"), ("Deficit", "MW")),
    )
    means = [
        [
            own.run.mean(cube)[stages]
            for cube in (own.at_buses["spot_price"], own.stored_gwh[0], own.at_buses["deficit_mw"])
        ]
        for own, stages in zip(comparison.operations, comparison.stages)
    ]
    choices = []
    for name, places in comparison.matched(BUS).items():
        figures = [charts.figure(f"{name}: {title.lower()}", unit) for title, unit in titles]
        for label, colour, own, i in zip("AB", (charts.BLUE, charts.ORANGE), means, places):
            for figure, values in zip(figures, own):
                charts.line(figure, dates, values[:, i], label, colour)
        choices.append((name, figures))
    return choices or [("", [])]
