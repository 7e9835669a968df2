"""`policy_graph.nodes_per_stage`: a Markov chain, fitted to sampled paths of prices.

At each stage, k-means parts the paths by their standardised prices. A node has the mean prices of
its paths, and a transition the share of them that go that way, so every stage keeps its mean.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from cobre_core.equipment import KINDS
from cobre_core.errors import listing
from cobre_core.frozen import Floats, Ints
from cobre_core.kind import Kind
from cobre_io.catalog import PRICE_PATHS, TABLES
from cobre_io.files.table import Table
from cobre_io.resolve.context import Context
from cobre_io.schema.stages import Node, PolicyGraph, Transition

_FILE = "stages.json"
_LEAST_PATHS_PER_NODE = 10


class _Paths(NamedTuple):
    """One kind's table, and its prices as `[path, stage, entity]`."""

    kind: Kind
    table: Table
    ids: Floats
    prices: Floats


def with_fitted_nodes(case: Context, graph: PolicyGraph, cycle_start: int | None) -> PolicyGraph:
    """As if the nodes had been declared. Their prices become rows of the tables of costs."""
    tables = {name: own for name, stem in PRICE_PATHS.items() if (own := case.folder.table(stem))}
    if not (count := graph.nodes_per_stage):
        for table in tables.values():
            fix = "Set policy_graph.nodes_per_stage in stages.json, or remove the file."
            case.findings.error("MissingData", table.file, "no chain is fitted to it.", fix)
        return graph
    if graph.nodes or not (tables or case.findings.has_errors(*PRICE_PATHS.values())):
        message = "policy_graph.nodes_per_stage needs price paths to fit, and no listed nodes."
        fix = f"Give one of {listing(PRICE_PATHS.values())}; or remove the key."
        case.findings.error("Contradiction", _FILE, message, fix)
    scenarios = np.unique(np.hstack([[], *(table["scenario_id"] for table in tables.values())]))
    given = [_paths(case, KINDS[name], table, scenarios) for name, table in tables.items()]
    if case.findings.has_errors(_FILE, *PRICE_PATHS.values()):
        case.findings.raise_errors()
    prices = np.dstack([each.prices for each in given])
    node_of = np.column_stack(
        [t * count + _clusters(own, count) for t, own in enumerate(prices.swapaxes(0, 1))]
    )
    ids, paths = np.unique(node_of, return_counts=True)
    if len(scenarios) < _LEAST_PATHS_PER_NODE * count:
        message = (
            f"{len(scenarios)} price paths are few for {count} nodes a stage: "
            "a node may give away the prices that follow it"
        )
        fix = f"Give {_LEAST_PATHS_PER_NODE} paths or more for each node."
        case.findings.warn("ModelQuality", _FILE, message, suggestion=fix)
    stage_ids = np.array(case.all_stage_ids)[ids // count]
    for each in given:
        sums = np.zeros((len(ids), len(each.ids)))
        np.add.at(sums, ids.searchsorted(node_of), each.prices)
        _add_rows(case, each, ids, stage_ids, sums / paths[:, None])
    shares = (paths / len(scenarios)).tolist()
    nodes = [
        Node(id_, stage_id, initial_probability=share)
        for id_, stage_id, share in zip(ids.tolist(), stage_ids.tolist(), shares)
    ]
    steps = [step for own in pairwise(node_of.T) for step in _transitions(*own)]
    if cycle_start is not None:
        # No path shows what follows its end, so each lap starts afresh.
        again = [node for node in nodes if node.id // count == cycle_start]
        steps += [
            Transition(last, node.id, node.initial_probability or 0.0)
            for last in np.unique(node_of[:, -1]).tolist()
            for node in again
        ]
    return replace(graph, nodes=nodes, transitions=steps)


def _paths(case: Context, kind: Kind, table: Table, scenarios: Floats) -> _Paths:
    assert kind.price is not None
    of, stage_ids = case.of[kind.name], case.all_stage_ids
    case.rows(table, of, kind.id_column)
    table = table.where(np.isin(table["stage_id"], stage_ids))
    ids, entity = np.unique(table[kind.id_column], return_inverse=True)
    prices = np.full((len(scenarios), len(stage_ids), len(ids)), np.nan)
    path, t = (
        scenarios.searchsorted(table["scenario_id"]),
        np.searchsorted(stage_ids, table["stage_id"]),
    )
    prices[path, t, entity] = table[kind.price.field]
    for path, t, i in np.argwhere(np.isnan(prices))[:1]:
        message = (
            f"{of.label_of(int(ids[i]))} has no price in scenario {scenarios[path]:g} "
            f"at stage {stage_ids[t]}."
        )
        case.findings.error("MissingRow", table.file, message, "Give every path every stage.")
    return _Paths(kind, table, ids, prices)


def _clusters(prices: Floats, count: int) -> Ints:
    """Each path's, from the cheapest. They start as equal shares along the main direction."""
    from scipy.cluster.vq import kmeans, vq  # Slow to import.

    distinct, labels = np.unique(prices, axis=0, return_inverse=True)
    if len(distinct) <= count:
        return labels.ravel()
    varying = prices[:, np.ptp(prices, axis=0) > 0]
    points = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    main = np.linalg.eigh(points.T @ points)[1][:, -1]
    main *= np.sign(main[np.abs(main).round(6).argmax()])
    ranked = np.unique(points, axis=0)
    ranked = ranked[np.argsort(ranked @ main, kind="stable")]
    first = np.array([own.mean(axis=0) for own in np.array_split(ranked, count)])
    # The function takes a single number for a count of clusters.
    centres = kmeans(points, first, thresh=1e-9)[0] if count > 1 else first
    nearest = vq(points, centres[np.argsort(centres @ main)])[0]
    return np.unique(nearest, return_inverse=True)[1]


def _transitions(before: Ints, after: Ints) -> list[Transition]:
    pairs, paths = np.unique(np.column_stack([before, after]), axis=0, return_counts=True)
    shares = paths / np.bincount(before)[pairs[:, 0]]
    return list(map(Transition, *pairs.T.tolist(), shares.tolist()))


def _add_rows(case: Context, given: _Paths, node_ids: Ints, stage_ids: Ints, means: Floats) -> None:
    """From `[node, entity]` prices, which take the place of any others of those entities."""
    kind, price = given.kind, given.kind.price
    assert price is not None
    schema = TABLES[price.table]
    old = case.folder.table(price.table) or Table.empty(given.table.file, schema)
    replaced = np.isin(old[kind.id_column], given.ids) & ~np.isnan(old[price.field])
    for id_ in np.unique(old[kind.id_column][replaced]):
        message = f"{given.table.file} takes the place of {price.field}, for"
        case.findings.warn("NoEffect", old.file, message, case.of[kind.name].label_of(int(id_)))
    new = dict.fromkeys(schema.columns, np.full(means.size, np.nan)) | {
        kind.id_column: np.tile(given.ids, len(node_ids)),
        "stage_id": stage_ids.repeat(len(given.ids)),
        "node_id": node_ids.repeat(len(given.ids)),
        price.field: means.ravel(),
    }
    kept = old.columns | {price.field: np.where(replaced, np.nan, old[price.field])}
    case.fitted_tables[price.table] = Table(
        old.file,
        {name: np.append(kept[name], own) for name, own in new.items()},
        np.append(old.places, np.zeros(means.size, dtype=np.int64)),
    )
