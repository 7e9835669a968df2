"""Cells, headers and names that have been misread. The figures come with the cases."""

import json
import unicodedata

import numpy as np
import openpyxl
import polars as pl
import pytest

from cobre_core import InputError
from cobre_io import load_case
from tests.support import thermal

BOUNDS, HISTORY = "constraints/thermal_bounds", "scenarios/inflow_history"


@pytest.fixture
def strain(case):
    return lambda name: case(f"faults/strain/{name}/case")


def told(system):
    return " ".join(warning.message for warning in system.warnings)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("strain/one-text-cell/case", pytest.approx(33.77e6, abs=5e3)),
        ("seams/number-beside-a-note", pytest.approx(12_808_753, abs=1)),
    ],
)
def test_a_number_is_never_parsed_again(case, name, optimum):
    assert case(f"faults/{name}").bound() == optimum


@pytest.mark.parametrize(
    ("name", "cause"),
    [("formula-stored-as-zero", "xlsx.*a formula that no spreadsheet"), ("failed-lookup", "#N/A")],
)
def test_a_cell_with_no_result_is_refused(case, name, cause):
    with pytest.raises(InputError, match=cause):
        load_case(case(f"faults/seams/{name}").path)


@pytest.mark.parametrize(
    "name", ["strain/formula-gives-blank/case", "seams/formula-gives-empty-text"]
)
def test_an_empty_result_is_a_blank(case, name):
    made = case(f"faults/{name}")
    found = load_case(made.path).thermals
    (path,) = made.path.rglob("*.xlsx")
    openpyxl.load_workbook(path, data_only=True).save(path)
    assert np.array_equal(found.max_mw, load_case(made.path).thermals.max_mw)


def test_a_wide_sheet_may_mix_numbers_and_text(small):
    made = small([1, 1], [1, 1])
    made.remove("scenarios/load_seasonal_stats")
    book = openpyxl.Workbook()
    for row in (["stage_id", "A", "B"], [0, 1.234, "1.234,5"], [1, 2.5, 7.125]):
        book.active.append(row)
    book.create_sheet("Who").append(["Name", "Region"])
    book.save(made.path / "scenarios/load_seasonal_stats.xlsx")
    system = load_case(made.path)
    assert system.uncertainty.load_mw.mean.tolist() == [[1.234, 1234.5], [2.5, 7.125]]
    assert "not read: Who" in told(system)


def test_only_a_sheet_with_the_tables_columns_could_be_it(strain):
    made = strain("sheet-of-names")
    book = openpyxl.load_workbook(path := made.path / "scenarios/load_seasonal_stats.xlsx")
    assert "sheets are not read" in told(load_case(made.path))
    book.copy_worksheet(max(book, key=lambda sheet: sheet.max_row))
    book.save(path)
    with pytest.raises(InputError, match="could each be the table"):
        load_case(made.path)


def test_a_stage_of_several_months_takes_them_all(strain):
    made = strain("months-under-quarters")
    system, stem = load_case(made.path), "scenarios/inflow_seasonal_stats"
    assert system.uncertainty.inflow.statistics.mean[1, 0] == pytest.approx(33.6, abs=0.1)
    made.put_table(stem, made.table(stem).filter(pl.col("month") != "Jun"))
    with pytest.raises(InputError, match="months of hydro_id 0, stage_id 1"):
        load_case(made.path)


def test_numbered_columns_are_stages_unless_they_could_be_months(strain, small):
    assert "read as months" in told(load_case(strain("stage-columns").path))
    made = small([0, 0, 0])
    made.put_table("scenarios/load_seasonal_stats", {"bus_id": [0], "0": [5], "1": [6], "2": [7]})
    assert load_case(made.path).uncertainty.load_mw.mean.ravel().tolist() == [5, 6, 7]


def test_a_water_year_runs_into_the_next(strain):
    system = load_case(strain("water-year-columns").path)
    history = system.uncertainty.inflow.history
    assert (str(history.start[0]), str(history.start[12])) == ("1931-01-01", "1932-01-01")
    assert history.value_m3s[[0, 3, 12], 0].tolist() == [58.5, 35.7, 46.3]
    assert "its year is that of apr" in told(system)


@pytest.mark.parametrize(
    ("header", "cells", "shut", "warns"),
    [("name", ["1"], 0, False), ("plant", ["1", "3"], 0, False), ("plant", ["1"], 1, True)],
)
def test_a_number_may_be_a_name(small, header, cells, shut, warns):
    made = small([10], thermals=[thermal(name, 5, 50) for name in "123"])
    made.put_table(BOUNDS, [{header: c, "stage_id": 0, "max_generation_mw": 0} for c in cells])
    system = load_case(made.path)
    assert system.thermals.max_mw[0, 0].argmin() == shut
    assert ("name of another thermal" in told(system)) == warns


@pytest.mark.parametrize("name", ["comma-in-a-header", "decomposed-accents", "na-in-a-history"])
def test_a_wide_history_is_read_as_its_cells_say(strain, name):
    made = strain(name)
    system = load_case(made.path)
    wide = pl.read_csv(made.path / f"{HISTORY}.csv", null_values="NA").sort("date")
    wide.columns = [unicodedata.normalize("NFC", column) for column in wide.columns]
    expected = wide.select(system.hydros.names).to_numpy()
    assert np.array_equal(system.uncertainty.inflow.history.value_m3s, expected, equal_nan=True)


@pytest.mark.parametrize("gap", ["", "NA", "#N/A", "null"])
def test_any_spelling_of_no_value_is_a_gap_in_a_long_history(case, gap):
    made = case("regional")
    lines = (path := made.path / f"{HISTORY}.csv").read_text().splitlines()
    path.write_text("\n".join([*lines[:5], f"{lines[5].rpartition(',')[0]},{gap}", *lines[6:]]))
    system = load_case(made.path)
    assert np.isnan(system.uncertainty.inflow.history.value_m3s).sum() == 1
    assert "a gap, at: line 6" in told(system)
    assert ("#N/A" in told(system)) == (gap == "#N/A")


def test_named_expressions_may_come_before_the_constraints(case):
    made = case("expressions", "0.23")
    expected = load_case(made.path).constraints.names
    file = "constraints/generic_constraints.json"
    made.put(file, dict(reversed(json.loads((made.path / file).read_text()).items())))
    assert load_case(made.path).constraints.names == expected
