"""Files as people really save them load as the clean case does."""

import csv
import json
import random
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cobre_core.fingerprints import fingerprint
from cobre_core.origin import Origin
from cobre_io import load_case
from cobre_io.files.csv_text import parse_csv
from tests.support import OPTIMA


def contents(case):
    system = load_case(case.path)
    return fingerprint(replace(system, warnings=(), origin=Origin())), system.hydros.names


def day_first(text):
    return "\n".join(
        ",".join(
            "/".join(cell.split("-")[::-1]) if cell.count("-") == 2 else cell
            for cell in line.split(",")
        )
        for line in text.splitlines()
    )


def shouting(text):
    header, rest = text.split("\n", 1)
    return " " + header.upper().replace(",", " , ") + "\n" + rest.replace(",", ", ")


CSV_FORMS = {
    "semicolon and decimal comma": lambda text: (
        text.replace(",", ";").replace(".", ",").encode("cp1252")
    ),
    "tab in utf-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "titles and blank rows": lambda text: (
        "Vazões, médias\n\n" + text.replace("\n", "\n,,\n\n", 2)
    ).encode("utf-8-sig"),
    "loud headers": lambda text: shouting(text).replace("\n", "\r").encode(),
    "day first": lambda text: day_first(text).encode(),
    "all quoted": lambda text: "\n".join(
        '"' + line.replace(",", '","') + '"' for line in text.splitlines()
    ).encode(),
}


@pytest.mark.parametrize("form", CSV_FORMS)
def test_csv_forms(case, form):
    changed = case("regional")
    for path in changed.path.rglob("*.csv"):
        path.write_bytes(CSV_FORMS[form](path.read_text()))
    assert contents(changed) == contents(case("regional"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_json_encodings(case, encoding):
    changed = case("regional")
    for path in changed.path.rglob("*.json"):
        path.write_bytes(path.read_text(encoding="utf-8").replace("\n", "\r\n").encode(encoding))
    assert contents(changed) == contents(case("regional"))
    assert "São Bento" in contents(changed)[1]


@pytest.mark.parametrize(
    ("ids", "dates"), [("float64", "timestamp"), ("uint8", "text"), ("int64", "zoned")]
)
def test_parquet_from_pandas(case, ids, dates):
    changed = case("regional")
    for path in list(changed.path.rglob("*.csv")):
        frame = pl.read_csv(path).to_pandas().sample(frac=1, random_state=0).iloc[:, ::-1]
        frame = frame.astype({name: ids for name in frame if name.endswith("_id")})
        if "date" in frame and dates != "text":
            frame["date"] = pd.to_datetime(frame["date"], utc=dates == "zoned")
        if path.stem == "hydro_bounds":
            frame["max_storage_hm3"] = frame["block_id"] = np.nan
        frame.to_parquet(path.with_suffix(".parquet"), index=True)
        path.unlink()
    assert contents(changed) == contents(case("regional"))
    assert not [
        warning for warning in load_case(changed.path).warnings if "columns" in warning.message
    ]


def test_ids_with_gaps_in_any_order_and_stages_from_one(case):
    def renumbered(key, value, in_stages):
        if key.endswith("stage_id") or (key == "id" and in_stages):
            return value + (value >= 0)
        return (
            10 * value + 3
            if key
            in ("id", "hydro_id", "bus_id", "downstream_id", "source_bus_id", "target_bus_id")
            else value
        )

    def walk(node, parent=""):
        if isinstance(node, dict):
            kept = parent in ("blocks", "seasons", "pre_study_stages")
            return {
                k: renumbered(k, v, parent == "stages")
                if type(v) is int and not kept
                else walk(v, k)
                for k, v in node.items()
            }
        if isinstance(node, list) and node and isinstance(node[0], dict):
            return random.Random(0).sample([walk(item, parent) for item in node], len(node))
        return node

    changed = case("par")
    for path in changed.path.rglob("*.json"):
        path.write_text(json.dumps(walk(json.loads(path.read_text()))))
    for path in changed.path.rglob("*.parquet"):
        table = pl.read_parquet(path).reverse()
        table.with_columns(
            renumbered(name, table[name], False).alias(name) for name in table.columns
        ).write_parquet(path)
    assert changed.bound(iterations=6) == case("par").bound(iterations=6)


def test_round_off_is_forgiven(case):
    changed = case("filling")
    with changed.edit("initial_conditions.json") as file:
        file["filling_storage"][0]["value_hm3"] = -1e-9
    assert changed.bound() == pytest.approx(OPTIMA["filling"], rel=1e-6)
    with changed.edit("system/hydros.json") as file:
        file["hydros"][1]["filling"]["filling_min_rate_m3s"] = (
            85.638 / (0.0036 * 1464) * (1 - 1e-15)
        )
    with changed.edit("initial_conditions.json") as file:
        file["storage"][0]["value_hm3"] = 20.236 - 1e-9
    system = load_case(changed.path)
    assert (system.hydros.initial_storage_hm3[0], system.warnings) == (20.236, ())


def test_a_start_below_the_first_floor_is_kept_and_named(case):
    changed = case("cascade")
    start = load_case(changed.path).hydros.initial_storage_hm3[0]
    bound = {"hydro_id": 0, "stage_id": 0, "min_storage_hm3": start + 1}
    changed.put_table("constraints/hydro_bounds", [bound])
    system = load_case(changed.path)
    assert system.hydros.initial_storage_hm3[0] == start
    assert any("first stage's minimum storage: hydro 0" in w.message for w in system.warnings)


def test_unit_groups_add_up(case):
    changed = case("par", "0.18")
    with changed.edit("system/hydros.json") as file:
        for plant in file["hydros"]:
            (group,) = plant["unit_groups"]
            half = {
                key: value / 2 if key.startswith("max") else value for key, value in group.items()
            }
            plant["unit_groups"] = [half, half | {"id": 9}]
    assert changed.bound() == pytest.approx(OPTIMA["par"], rel=1e-6)
    changed.put_table(
        "constraints/hydro_unit_group_bounds",
        {
            "hydro_id": [0],
            "hydro_unit_group_id": [9],
            "stage_id": [1],
            "block_id": [1],
            "max_turbined_m3s": [0.0],
        },
    )
    assert load_case(changed.path).hydros.max_turbined_m3s[1, :, 0].tolist() == [72.883, 72.883 / 2]


def test_start_dates_order_the_noise(case):
    changed = case("par", "0.18")
    with changed.edit("system/hydros.json") as file:
        file["hydros"][0]["operational_start_date"] = "2020-01-01"
    changed.put_table(
        "scenarios/noise_openings",
        changed.table("scenarios/noise_openings").with_columns((pl.col("entity_index") + 2) % 3),
    )
    assert changed.bound() == pytest.approx(OPTIMA["par"], rel=1e-6)


def test_an_unread_file_gets_its_near_name(case):
    changed = case("tutorial")
    (changed.path / "scenarios/load_seasonal_stats.csv").rename(
        changed.path / "scenarios/load_stats.csv"
    )
    stray, zero = load_case(changed.path).warnings
    assert stray.suggestion == "Did you mean 'scenarios/load_seasonal_stats.csv'?"
    assert "load is zero" in zero.message


@pytest.mark.parametrize(
    "odd_line", ["7; 1,5;", "", ";;", '"7";"1;5";x', "7;1,5;x;;", "\t7 ;ação;\x00"]
)
@pytest.mark.parametrize("ending", ["", "\n", "\n\n"])
def test_a_long_table_is_split_as_the_csv_module_splits_it(odd_line, ending):
    lines = ["Title", "hydro_id;value;note", *(f"{i};{i},5;a" for i in range(1500))]
    lines[700] = odd_line
    frame, _ = parse_csv("\n".join(lines) + ending, ["hydro_id", "value"])
    expected = [
        (*(cell.strip() for cell in cells[:3]), number)
        for number, cells in enumerate(csv.reader(lines, delimiter=";"), 1)
        if number > 2 and any(cells)
    ]
    assert frame.with_columns(pl.col(pl.String).str.strip_chars()).rows() == expected
