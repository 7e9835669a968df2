"""DC power flow: Kirchhoff's voltage law round each loop of the lines that have a reactance.

Loops need fewer rows than bus angles do, and no free columns.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import sparse

from cobre_core.equipment.lines import LOOP, Lines
from cobre_core.frozen import Floats, Ints
from cobre_sddp.model.builder import StageBuilder
from cobre_sddp.model.linear import Linear


def add_loops(lp: StageBuilder, net_flow_mw: Linear) -> None:
    """Round a loop, reactance times flow sums to zero. A line with no capacity is open."""
    lines = lp.system.lines
    if lines.reactance is None:
        return
    has_capacity = lines.direct_mw[lp.now] + lines.reverse_mw[lp.now] > 0
    is_closed = np.isfinite(lines.reactance) & lines.in_service[lp.t] & has_capacity
    for k, own in enumerate(is_closed):
        members, drops = _drops(lines, tuple(np.flatnonzero(own).tolist()))
        if len(members):
            places = {"entity": members[:, 0], "block": np.full(len(members), k)}
            lp.rows(LOOP, lines, (net_flow_mw[k][members.T] * drops.T).sum(), 0, 0, True, **places)
            lp.is_meshed = True


@lru_cache(maxsize=4)
def _drops(lines: Lines, closed: tuple[int, ...]) -> tuple[Ints, Floats]:
    """`[loop, turn]`: its lines, and their signed reactances as shares of the largest."""
    assert lines.reactance is not None
    loops = fundamental_loops(lines.source[list(closed)], lines.target[list(closed)])
    members = np.zeros((len(loops), max(map(len, loops), default=0)), dtype=np.int64)
    drops = np.zeros(members.shape)
    for i, loop in enumerate(loops):
        members[i, : len(loop)] = own = [closed[line] for line in loop]
        drops[i, : len(loop)] = lines.reactance[own] * list(loop.values())
    largest = np.abs(drops).max(axis=1, keepdims=True, initial=0.0)
    return members, drops / np.where(largest > 0, largest, 1.0)


def fundamental_loops(source: Ints, target: Ints) -> list[dict[int, int]]:
    """One for each line outside a spanning forest: that line first, and then the way back. A line
    has 1 if the loop goes from its source to its target, and else -1.

    >>> fundamental_loops(np.array([0, 1, 0]), np.array([1, 2, 2]))
    [{1: 1, 2: -1, 0: 1}]
    """
    from scipy.sparse import csgraph  # Slow to import.

    size = 1 + int(max(source.max(initial=0), target.max(initial=0)))
    grid = sparse.csr_array((np.ones(len(source)), (source, target)), shape=(size, size))
    pairs = list(zip(source.tolist(), target.tolist()))
    joining = {frozenset(ends): line for line, ends in enumerate(pairs)}
    from_root: dict[int, dict[int, int]] = {}
    for root in (bus for bus, _ in pairs if bus not in from_root):
        order, before = csgraph.breadth_first_order(grid, root, directed=False)
        from_root[root] = {}
        for bus, nearer in zip(order[1:].tolist(), before[order[1:]].tolist()):
            line = joining[frozenset((bus, nearer))]
            from_root[bus] = from_root[nearer] | {line: 1 if pairs[line][1] == bus else -1}
    return [
        {line: 1}
        | {other: -way for other, way in back.items() if other not in out}
        | {other: way for other, way in out.items() if other not in back}
        for line, ends in enumerate(pairs)
        for out, back in [map(from_root.__getitem__, ends)]
        if line not in out and line not in back
    ]
