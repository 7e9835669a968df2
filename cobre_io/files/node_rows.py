"""A table of bounds or costs, as it stands at some nodes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cobre_core.frozen import Ints
from cobre_io.files.table import Table


def at_nodes(table: Table, keys: Sequence[str], node_ids: Sequence[int]) -> Table:
    """With one row for each of its other keys. The nodes are of different stages.

    A node's cell beats any that is for all nodes, in the blocks that it covers.
    """
    is_plain = np.isnan(table["node_id"])
    if is_plain.all():
        return table
    table = table.where(is_plain | np.isin(table["node_id"], node_ids))
    is_own = ~np.isnan(table["node_id"])
    covers_all = is_own & np.isnan(table.columns.get("block_id", np.nan))
    place, stage = (
        _numbered(table, [key for key in keys if key not in left_out])
        for left_out in (("node_id",), ("node_id", "block_id"))
    )
    first = np.unique(place, return_index=True)[1]
    columns, places = {key: table[key][first] for key in keys}, table.places[first]
    had, has = np.zeros((2, len(first)), dtype=bool)
    for name in (name for name in table.columns if name not in keys):
        given = ~np.isnan(table[name])
        plain = given & ~is_own & ~np.isin(stage, stage[given & covers_all])
        columns[name] = np.full(len(first), np.nan)
        for rows in (plain, given & is_own):
            columns[name][place[rows]], has[place[rows]] = table[name][rows], True
        had[place[given]] = True
    places[place[is_own]] = table.places[is_own]
    return Table(table.file, columns, places).where(has | ~had)


def _numbered(table: Table, keys: Sequence[str]) -> Ints:
    """Each row's rank by some keys, in which null comes first."""
    cells = np.nan_to_num(np.column_stack([table[key] for key in keys]), nan=-(2.0**40))
    return np.unique(cells, axis=0, return_inverse=True)[1].ravel()
