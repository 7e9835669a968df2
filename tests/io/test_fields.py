"""No input is accepted and then ignored.

`field_effects.json` gives each field the effect of a change, a case, a path and a new value; or the
reason why it has none. A case may be one of `field_setups.json`: another, with some changes made.

Almost any broken id or date is refused, whether or not its field is used. So a field that can take
another sound value must change a result, and a refusal is listed with the cause that it must name.
"""

import json
from itertools import pairwise

import polars as pl
import pytest

from cobre_io.catalog import TABLES
from tests.io.fields import change, declared, effect, observe
from tests.support import DATA

EFFECTS, SETUPS = (
    json.loads((DATA / f"field_{n}.json").read_text()) for n in ("effects", "setups")
)
CHANGES = {field: entry for field, entry in EFFECTS.items() if isinstance(entry, list)}


def test_every_declared_field_has_an_entry():
    assert set(declared()) == set(EFFECTS)


def set_up(case, name, *changes):
    source, *given = SETUPS.get(name, [name])
    copy = case(source)
    for each in (*given, *changes):
        change(copy, *each)
    return copy


@pytest.mark.parametrize("stem", [stem for stem, own in TABLES.items() if "node_id" in own.keys])
def test_the_rows_of_a_stages_only_node_act_as_the_stages(case, stem):
    made = set_up(case, EFFECTS[f"{stem}: node_id"].split("'")[1])
    usual, ids = made.bound(iterations=2), [stage.id for stage in made.study().system.stages]
    with made.edit("stages.json") as file:
        graph = file["policy_graph"]
        graph["nodes"] = [{"id": id_, "stage_id": id_} for id_ in ids]
        chain = [{"source_id": a, "target_id": b, "probability": 1} for a, b in pairwise(ids)]
        back = [step for step in graph.get("transitions", ()) if step["source_id"] == ids[-1]]
        graph["transitions"] = chain + back
    made.put_table(stem, made.table(stem).with_columns(node_id=pl.col("stage_id")))
    assert made.study().system.node_data.changes[1]
    assert made.bound(iterations=2) == pytest.approx(usual, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({entry[1] for entry in CHANGES.values()}))
def test_a_change_has_its_effect(case, name):
    def observed(*changes):
        return observe(set_up(case, name, *changes))

    before, own = observed(), {field: e for field, e in CHANGES.items() if e[1] == name}
    assert effect(before, observed(), "nothing") is None
    found = {
        field: effect(before, observed([field.split(": ")[0], path, value]), field, *cause)
        for field, (_, _, path, value, *cause) in own.items()
    }
    assert found == {field: entry[0] for field, entry in own.items()}
