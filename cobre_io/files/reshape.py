"""Tables as people lay them out: a column for each plant or month, and names in place of ids."""

from __future__ import annotations

from collections.abc import Mapping

import polars as pl

from cobre_io.files.csv_text import LINE, normal_name, refuse_repeated_columns
from cobre_io.files.dates import MONTHS
from cobre_io.files.names import KIND_OF_KEY, Names
from cobre_io.findings import UnreadableError
from cobre_io.schema.tables import TableSchema

_YEAR, _MONTH = ("year", "ano", "año"), ("month", "mes", "mês")
_ENTITY = ("name", "plant", "usina", "id")
_BY_MONTH = ("mean_m3s", "mean_mw", "mean")


def known_headers(schema: TableSchema) -> list[str]:
    """What a header line may hold, besides the names of entities."""
    return [*schema.columns, *schema.aliases, *_YEAR, *_MONTH, *_entity_headers(schema)]


def to_long_form(
    frame: pl.DataFrame, schema: TableSchema, names: Names, months: Mapping[int, int], word: str
) -> pl.DataFrame:
    """One row for each value. A table that has all its required columns stays as it is."""
    headers = [schema.aliases.get(name, name) for name in map(normal_name, frame.columns)]
    if set(schema.required) <= set(headers):
        return frame
    refuse_repeated_columns(headers)
    frame = frame.rename(dict(zip(frame.columns, headers)))
    key, values = schema.keys[0], [name for name in schema.required if name not in schema.keys]
    for name, spellings in ((key, _entity_headers(schema)), ("year", _YEAR), ("month", _MONTH)):
        if name not in frame.columns and (found := [s for s in spellings if s in frame.columns]):
            frame = frame.rename({found[0]: name})

    if len(values) == 1 and values[0] not in frame.columns:
        fixed = {LINE, "year", "month", *schema.columns}
        others = [
            name
            for name in frame.columns
            if name not in fixed and not name.startswith(("unnamed:_", "__index"))
        ]
        by_month = [name for name in others if _month(name)]
        if key not in frame.columns and key in KIND_OF_KEY and others and len(by_month) < 12:
            ids = {
                name: name if name.isdigit() else str(names.find(key, name, "the header"))
                for name in others
            }
            frame = _unpivot(frame, others, values[0], key).with_columns(pl.col(key).replace(ids))
        elif len(by_month) > 1:
            frame = _unpivot(frame, by_month, values[0], "month")
    if "month" in frame.columns:
        frame = frame.with_columns(_months(frame, word))
    if (
        "date" in schema.required
        and "date" not in frame.columns
        and {"year", "month"} <= set(frame.columns)
    ):
        year = pl.col("year").cast(pl.String).str.strip_chars().str.replace(r"[.,]0+$", "")
        return frame.with_columns(date=pl.format("{}-{}", year, "month")).drop("year", "month")
    if (
        values[:1]
        and values[0] in _BY_MONTH
        and "stage_id" not in frame.columns
        and months
        and not {"year", "date", "season_id"} & set(frame.columns)
    ):
        stages = pl.DataFrame({"stage_id": list(months), "month": list(months.values())})
        if "month" in frame.columns:
            return frame.join(stages, on="month").drop("month").sort(LINE, "stage_id")
        if frame[key].is_unique().all() if key in frame.columns else False:
            return frame.join(stages.drop("month"), how="cross")
    return frame


def ids_for_names(
    key: str, frame: pl.DataFrame, cells: pl.Series, names: Names, word: str
) -> pl.Series:
    """A column of ids, some of them given as names."""
    distinct = cells.drop_nulls().unique(maintain_order=True)
    named = distinct.filter(~distinct.str.contains(r"^[+-]?[\d.,]+(?:[eE][+-]?\d+)?$")).to_list()
    ids = []
    for name in named:
        known = names.of(key).get(normal_name(name), [])
        place = (
            "" if len(known) == 1 else f"{word} {frame[LINE][int(cells.eq(name).arg_true()[0])]}"
        )
        ids.append(str(names.find(key, name, place)))
    return cells.replace(named, ids) if named else cells


def _entity_headers(schema: TableSchema) -> list[str]:
    stem = schema.keys[0].removesuffix("_id")
    return [stem, f"{stem}_name", *_ENTITY] if schema.keys[0] in KIND_OF_KEY else []


def _unpivot(frame: pl.DataFrame, on: list[str], value: str, variable: str) -> pl.DataFrame:
    """An empty cell of a wide table is no row."""
    index = [name for name in frame.columns if name not in on]
    long = frame.with_columns(pl.col(on).cast(pl.String)).unpivot(
        on, index=index, variable_name=variable, value_name=value
    )
    return long.filter(~pl.col(value).str.strip_chars().is_in(["", "NaN"]))


def _month(cell: str) -> int | None:
    text = cell.strip().lower().removesuffix(".0").rstrip(".")
    return int(text) if text.isdecimal() and 1 <= int(text) <= 12 else MONTHS.get(text)


def _months(frame: pl.DataFrame, word: str) -> pl.Series:
    cells = frame["month"].cast(pl.String).fill_null("")
    numbers = {cell: _month(cell) for cell in cells.unique(maintain_order=True)}
    for cell in (cell for cell, number in numbers.items() if number is None):
        message = (
            f"{word} {frame[LINE][int(cells.eq(cell).arg_true()[0])]}: month is '{cell[:40]}'."
        )
        raise UnreadableError("InvalidValue", message, "Give 1 to 12, or a month's name.")
    return cells.replace_strict(numbers, return_dtype=pl.Int64)
