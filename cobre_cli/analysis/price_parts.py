"""A margin in words: the things that it moves, and the limits that steer it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from cobre_cli.analysis.run import Run
from cobre_core.equipment import KINDS
from cobre_core.equipment.lines import LOOP
from cobre_core.frozen import Floats, Ints
from cobre_core.stage_lp import StageLp
from cobre_core.tables import PENALTIES

if TYPE_CHECKING:
    from cobre_sddp import Margin

Part = dict[str, Any]
UNTOLD: Part = {"kind": "unknown", "id": None, "name": "cannot tell"}
_CONSTRAINT = "constraint"
_APART = {**PENALTIES, "excess_cost": "excess"}
_ROLES = {"deficit_cost": "deficit", "excess_cost": "excess"}
_KEPT = {
    "storage": ("storage_hm3", "water_value_per_hm3"),
    "energy": ("energy_mwh", "value_per_mwh"),
    "level": ("level", "value_per_unit"),
}
"""By what a column holds: the keys of its change and of its worth."""
# What has less than this share of the parts' sizes is on the way, and does not set the price.
_MARGINAL_SHARE = 0.01
_MOVED_MW, _AT_LIMIT = 1e-4, 1e-5


class Things:
    """A stage's columns, grouped as a planner knows them: an entity, or a penalty that it pays."""

    def __init__(self, run: Run, lp: StageLp, stage: dict[str, Any]) -> None:
        self._lp, self._hours, columns, rows = lp, stage["block_hours"], lp.columns, lp.rows
        listed = {kind.name: run.entities(kind)[:2] for kind in KINDS.values()}
        listed[_CONSTRAINT] = (run.study["constraints"]["ids"], run.study["constraints"]["names"])
        self._names = {kind: dict(zip(*own)) for kind, own in listed.items()}
        places: dict[tuple[str, int, str], int] = {}
        keys = zip(columns["kind"], columns["entity_id"].tolist(), columns["category"])
        self._owner = np.array(
            [places.setdefault((k, i, c if c in _APART else ""), len(places)) for k, i, c in keys]
        )
        self._keys = list(places)
        self._is_line = np.array([key[0] == "line" for key in self._keys])
        self._stores = np.array(
            [key[0] in ("hydro", "battery") and not key[2] for key in self._keys]
        )
        self._matrix = sparse.csr_array(lp.matrix, shape=(len(rows["lower"]), len(self._owner)))
        self._decided = np.arange(len(self._owner)) >= lp.inputs
        self._in_block = [np.isin(columns["block"], (k, -1)) for k in range(len(self._hours))]
        balances = [
            (rows["what"] == "power balance") & np.isin(rows["block"], (k, -1))
            for k in range(len(self._hours))
        ]
        self._balances = [self._matrix[np.flatnonzero(own)] for own in balances]
        self._bus_ids = rows["entity_id"][balances[0]].tolist()
        self._power = [own.sum(axis=0) * self._decided for own in self._balances]
        self._limits = np.flatnonzero(rows["kind"] == _CONSTRAINT)
        loops = np.flatnonzero(rows["what"] == LOOP)
        self._in_loop = abs(self._matrix[loops]).sum(axis=0) > 0
        on_grid = np.flatnonzero(abs(self._matrix) @ self._in_loop)
        self.priced: Ints = np.union1d(self._limits, on_grid)
        """The rows whose shadow prices are read."""

    def load(self, bus_id: int, block: int) -> int:
        """The column of a load."""
        columns = self._lp.columns
        own = (columns["what"] == "load") & (columns["entity_id"] == bus_id) & self._in_block[block]
        return int(np.flatnonzero(own)[0])

    def weigh(self, margin: Margin, block: int) -> tuple[Floats, Floats, Ints]:
        """By thing, its part of the price and its MW; then those that set it, largest first."""
        price = np.bincount(self._owner, margin.cost) / self._hours[block]
        power = np.bincount(self._owner, margin.change * self._power[block]).astype(float)
        size = np.abs(price) * ~self._is_line
        supplies = (np.abs(power) > _MARGINAL_SHARE) & ~self._is_line
        sets = (size > _MARGINAL_SHARE * size.sum()) | (supplies & ~self._stores)
        chosen = np.flatnonzero(sets if sets.any() else supplies)
        return price, power, chosen[np.lexsort((-power[chosen], -size[chosen]))]

    def identity(self, thing: int) -> Part:
        """Its `kind`, `id` and `name`; and a penalty's `what`."""
        kind, id_, category = self._keys[thing]
        role = _ROLES.get(category, "penalty") if category else kind
        return {"kind": role, "id": id_, "name": self._names[kind][id_]} | (
            {"what": _APART[category]} if category else {}
        )

    def leader(self, margin: Margin, block: int) -> Part:
        """The identity of the thing with the largest part."""
        setters = self.weigh(margin, block)[2]
        return self.identity(setters[0]) if len(setters) else UNTOLD

    def moved(self, margin: Margin, thing: int) -> Ints:
        """Its columns that change."""
        return np.flatnonzero((self._owner == thing) & (margin.change != 0) & self._decided)

    def parts(self, margin: Margin, block: int) -> list[Part]:
        """Everything that moves, with the things that set the price first."""
        price, power, marginal = self.weigh(margin, block)
        flows = np.bincount(self._owner, np.abs(margin.change) * self._in_block[block])
        moves = (price != 0) | (np.abs(power) > _MOVED_MW) | (self._is_line & (flows > _MOVED_MW))
        others = [
            i for i in np.argsort(-np.abs(price), kind="stable") if moves[i] and i not in marginal
        ]
        return [
            self.identity(thing)
            | {
                "price": price[thing] + 0.0,
                "power_mw": power[thing] + 0.0,
                "marginal": thing in marginal,
            }
            | self._detail(margin, thing, block)
            for thing in (*marginal, *others)
        ]

    def _detail(self, margin: Margin, thing: int, block: int) -> Part:
        columns, moved, (kind, _, category) = (
            self._lp.columns,
            self.moved(margin, thing),
            self._keys[thing],
        )
        what, own = columns["what"], self._owner == thing
        if kind == "line":
            here = moved[self._in_block[block][moved]]
            sign = np.where(what[here] == "reverse flow", -1, 1)
            return {"flow_mw": float(margin.change[here] @ sign)}
        detail: Part = {}
        stored = np.intersect1d(np.flatnonzero(own & np.isin(what, list(_KEPT))), self._lp.outgoing)
        for column in stored:
            detail |= dict(
                zip(_KEPT[what[column]], (margin.change[column], margin.worth[column] + 0.0))
            )
        if (bought := moved[what[moved] == "purchase"]).size:
            detail |= {
                "purchased": margin.change[bought[0]],
                "purchase_price": columns["cost"][bought[0]],
            }
        if (spill := moved[what[moved] == "spillage"]).size:
            hours = np.array(self._hours)[columns["block"][spill]]
            detail["spillage_m3s"] = float(margin.change[spill] @ hours / self._hours[block])
        if (priced := moved[self._power[block][moved] != 0]).size and kind != "hydro":
            column = priced[np.abs(margin.change[priced]).argmax()]
            detail["cost_per_mwh"] = columns["cost"][column] / self._hours[block]
            if category == "deficit_cost":
                steps = np.flatnonzero(own & self._in_block[block])
                detail["step"] = int(np.searchsorted(steps, column)) + 1
        return detail

    def limits_met(self, margin: Margin, bus_id: int, block: int) -> dict[str, list[Part]]:
        """The full lines and the binding constraints about the buses that the margin reaches."""
        columns, balance = self._lp.columns, abs(self._balances[block])
        reached = (balance @ np.abs(margin.change) > _MOVED_MW) | np.equal(self._bus_ids, bus_id)
        near = (reached @ balance > 0) & self._decided
        # A full line in a loop steers flows, and so prices, far from its own ends.
        worth = -(columns["cost"] + margin.shadow @ self._matrix) / self._hours[block]
        congests = self._in_loop & self._in_block[block] & (worth > _MOVED_MW) & self._decided
        is_full = (columns["kind"] == "line") & (margin.level >= columns["upper"] - _AT_LIMIT)
        lines = []
        for column in np.flatnonzero((near | congests) & is_full):
            entries = self._balances[block][:, [column]].toarray()[:, 0]
            ends = [self._bus_ids[at] for at in (entries.argmin(), entries.argmax())]
            prices = [margin.slopes[self.load(id_, block)] / self._hours[block] for id_ in ends]
            lines.append(
                self.identity(self._owner[column])
                | {"flow_mw": margin.level[column], "from_price": prices[0], "to_price": prices[1]}
                | dict(zip(("from", "to"), (self._names["bus"][id_] for id_ in ends)))
                | ({"congestion_price": worth[column]} if congests[column] else {})
            )
        rows, binding = abs(self._matrix[self._limits]), {}
        steers, holds = rows @ np.abs(margin.change) > 0, rows @ near > 0
        for at in np.flatnonzero((steers | holds) & (np.abs(margin.shadow[self._limits]) > 1e-6)):
            row = self._limits[at]
            id_ = int(self._lp.rows["entity_id"][row])
            if steers[at] or id_ not in binding:
                binding[id_] = {
                    "id": id_,
                    "name": self._names[_CONSTRAINT][id_],
                    "steers": bool(steers[at]),
                    "shadow_cost": abs(margin.shadow[row]),
                }
        ranked = sorted(binding.values(), key=lambda own: (not own["steers"], -own["shadow_cost"]))
        return {"full_lines": lines, "constraints": ranked}
