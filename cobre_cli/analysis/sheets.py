"""Results as tables for a spreadsheet: with names, dates and units."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import polars as pl

from cobre_cli.analysis.operation import COSTS
from cobre_cli.analysis.run import ENTITY_OF_TABLE, Run, refusal
from cobre_core.equipment import KINDS
from cobre_core.tables import RUNS_TABLE, SIMULATION_TABLES
from cobre_io.findings import one_of
from cobre_io.output.results import Results

WATER_VALUES = "water_values"
_SUMMARISED = ("buses", "costs", *(table for table in ENTITY_OF_TABLE if table != "buses"))


def sheets(
    results: Results,
    tables: Sequence[str] | None,
    scenarios: Sequence[int] | None,
    all_columns: bool,
) -> Iterator[tuple[str, pl.DataFrame]]:
    """By stage over all scenarios; or, for some `scenarios`, their own rows. A roll or a sweep has
    its one table."""
    if "runs" in results.tables and not scenarios and list(tables or ["runs"]) == ["runs"]:
        return iter([("runs", _series(results))])
    if WATER_VALUES in (tables or ()):
        if WATER_VALUES not in results.tables:
            message = f"{results.path} has no water values, which training writes."
            raise refusal(message, "After an older release's training, run `cobre train --resume`.")
        rest = [table for table in tables or () if table != WATER_VALUES]
        if scenarios and not rest:
            raise refusal("water values are the policy's, and of no scenario.", "Leave it out.")
        others = sheets(results, rest, scenarios, all_columns) if rest else ()
        return chain([(WATER_VALUES, results.read(WATER_VALUES))], others)
    run = Run(results)
    known = [
        name for name in (SIMULATION_TABLES if scenarios else _SUMMARISED) if name in run.tables
    ]
    for table in (table for table in tables or () if table not in known):
        if table in SIMULATION_TABLES and table in run.tables:
            raise refusal(f"'{table}' has no means by stage.", "Choose scenarios with --scenario.")
        raise refusal(
            f"{run.results.path} has no table '{table}' to export.",
            one_of(table, [*known, WATER_VALUES]),
        )
    run.check_scenarios(scenarios or ())
    chosen = dict.fromkeys(tables or (name for name in _SUMMARISED if name in known))
    return (
        (
            table,
            _rows(run, table, sorted(set(scenarios)))
            if scenarios
            else _summary(run, table, all_columns),
        )
        for table in chosen
    )


def _series(results: Results) -> pl.DataFrame:
    currency = results.summary()["currency"]
    named = {c.name: f"{c.name} ({c.unit.replace('$', currency)})" for c in RUNS_TABLE if c.unit}
    return results.read("runs").rename(named)


def _calendar(run: Run) -> pl.DataFrame:
    rows = [(stage["id"], stage["start"], stage["end"]) for stage in run.stages]
    schema = {"stage_id": pl.Int32, "start_date": pl.String, "end_date": pl.String}
    frame = pl.DataFrame(rows, schema=schema, orient="row")
    return frame.with_columns(pl.col("start_date", "end_date").str.to_date())


def _summary(run: Run, table: str, all_columns: bool) -> pl.DataFrame:
    kind, declared = ENTITY_OF_TABLE.get(table), run.columns(table)
    wanted = kind.headline.split() if kind else ["immediate_cost", *COSTS, "discount_factor"]
    if all_columns or table == "markets":
        wanted = [name for name, column in declared.items() if column.type == "f64"]
    keys = _calendar(run)
    if kind:
        ids, names, _ = run.entities(kind)
        keys = pl.DataFrame({kind.id_column: ids, "name": names}).join(
            keys, how="cross", maintain_order="left_right"
        )
    own_unit = pl.lit("unit")
    if table == "stocks":
        own_unit = pl.col("stock_id").replace_strict(ids, run.study["stock_units"])
    return pl.concat(
        keys.with_columns(
            quantity=pl.lit(name),
            unit=pl.concat_str(_with_unit(run.unit(declared[name]), own_unit)),
            **{
                key: pl.Series(np.ravel(v.T), nan_to_null=True)
                for key, v in run.spread(cube).items()
            },
        )
        for name, cube in run.cubes(table, [name for name in wanted if name in declared])
    )


def _with_unit(text: str, unit: pl.Expr) -> list[pl.Expr]:
    before, word, after = text.rpartition("unit")
    return [pl.lit(before), *[unit] * bool(word), pl.lit(after)]


def _rows(run: Run, table: str, scenarios: Sequence[int]) -> pl.DataFrame:
    frame, declared = run.read(table, scenarios), run.columns(table)
    named = {kind.id_column: run.entities(kind)[:2] for kind in KINDS.values()}
    named["constraint_id"] = (run.study["constraints"]["ids"], run.study["constraints"]["names"])
    calendar, shown = _calendar(run), [pl.col("scenario_id")]
    for name, column in declared.items():
        shown.append(pl.col(name).alias(f"{name} ({run.unit(column)})" if column.unit else name))
        if name == "stage_id":
            shown += [
                pl.col(name).replace_strict(calendar["stage_id"], calendar[end]).alias(end)
                for end in ("start_date", "end_date")
            ]
        elif name in named:
            label = "name" if table in ENTITY_OF_TABLE else name.replace("_id", "_name")
            shown.append(
                pl.col(name).replace_strict(*named[name], return_dtype=pl.String).alias(label)
            )
    return frame.select(shown)
