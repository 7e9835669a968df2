"""What differs between two runs, and whether it is more than noise."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
from scipy.special import stdtrit

from cobre_cli.analysis.gaps import known_gap
from cobre_cli.analysis.operation import BUS, COSTS, HYDRO, Operation
from cobre_cli.analysis.run import Run, refusal
from cobre_core.equipment import KINDS
from cobre_core.frozen import Floats
from cobre_core.kind import Kind
from cobre_io import inputs
from cobre_io.output.files import read_json

_ROUND_OFF = 1e-9
Pair = tuple[Floats, Floats]


class Comparison:
    """Run B against run A, over the stages and the entities that both have."""

    def __init__(self, a: Run, b: Run) -> None:
        self.runs, self.operations = (a, b), (Operation(a), Operation(b))
        dates = [[(s["start"], s["end"]) for s in run.stages] for run in self.runs]
        self.dates = [window for window in dates[0] if window in dates[1]]
        self._whole = dates[0] == dates[1]
        if not self.dates:
            spans = [f"from {own[0][0]} to {own[-1][1]}" for own in dates]
            message = f"the runs share no stage: one goes {spans[0]}, and the other {spans[1]}."
            raise refusal(message, "Compare runs that have stages with the same dates.")
        self.stages = [
            list(range(len(own))) if self._whole else [own.index(each) for each in self.dates]
            for own in dates
        ]
        common, *self._places = np.intersect1d(a.scenarios, b.scenarios, return_indices=True)
        self.paired = bool(len(common)) and dates[0][0] == dates[1][0] and self._same_draws()
        self._counts = [len(common) if self.paired else len(run.scenarios) for run in self.runs]

    def _same_draws(self) -> bool:
        a, b = self.runs
        if a.exact or b.exact:
            return a.exact == b.exact and np.array_equal(a.weights, b.weights)
        if "draws" in a.manifest and "draws" in b.manifest:
            return bool(a.manifest["draws"] == b.manifest["draws"])
        inflows = [each.cube(HYDRO, "incremental_inflow_m3s") for each in self.operations]
        return np.array_equal(inflows[0], inflows[1])

    def findings(self) -> dict[str, Any]:
        """Everything, for JSON."""
        by_kind = [each.discounted(own) for each, own in zip(self.operations, self.stages)]
        totals = [
            np.array([s["discounted_cost"] for s in run.manifest["scenarios"]])
            if self._whole
            else sum(own.values(), np.zeros(len(run.scenarios)))
            for run, own in zip(self.runs, by_kind)
        ]
        (cost,) = self._changes([""], (totals[0][:, None], totals[1][:, None]))
        kinds = [name for name in by_kind[0] if name in by_kind[1]]
        a, b = (np.column_stack([own[name] for name in kinds]) for own in by_kind)
        names = [COSTS[name] for name in kinds]
        ends = [
            np.array([s.get("terminal_cost", 0.0) for s in run.manifest["scenarios"]])
            for run in self.runs
        ]
        if has_ends := self._whole and any(own.any() for own in ends):
            names, a, b = [*names, "terminal value"], *map(np.column_stack, zip((a, b), ends))
        # A terminal value may be that of stocks alone.
        values_water = any(run.study.get("future", {}).get("is_valued", True) for run in self.runs)
        summaries = [run.results.summary() for run in self.runs]
        gaps = list(map(known_gap, summaries))
        floors = [(each["assessment"] or {}).get("kind") == "at_least" for each in summaries]
        return {
            "currency": self.runs[0].currency,
            "currency_of_b": self.runs[1].currency,
            "a": str(self.runs[0].results.path),
            "b": str(self.runs[1].results.path),
            "inputs": self._inputs(),
            "overlap": self._overlap(),
            "cost": {key: value for key, value in cost.items() if key != "name"}
            | {
                "paired": self.paired,
                "scenarios": self._counts,
                "exact": all(run.exact for run in self.runs),
                "unsettled": [
                    (run.manifest.get("policy") or {}).get("unsettled") for run in self.runs
                ],
                "policy_gaps": gaps,
                "policy_gaps_are_floors": floors,
                "within_policy_gaps": any(g and abs(cost["difference"]) < g for g in gaps),
            },
            "cost_by_kind": self._changes(names, (a, b)),
            "penalties": self._penalties(),
            "water_left": self._water_left((totals[0], totals[1]), has_ends and values_water),
            "prices": self._of(BUS, [each.at_buses["spot_price"] for each in self.operations]),
            "stored_energy": self._of(BUS, [each.stored_gwh[0] for each in self.operations]),
            "deficit": self._of(BUS, [each.at_buses["deficit_mw"] for each in self.operations]),
            **self._generation(),
        }

    def _penalties(self) -> list[dict[str, Any]]:
        """By who pays, and for which limit. Older runs, and those of other dates, have none."""
        if not (self._whole and all("penalties" in run.manifest for run in self.runs)):
            return []
        a, b = (
            {(r["column"], r["at"]): r["mean"] for r in run.manifest["penalties"]}
            for run in self.runs
        )
        rows = [
            {"limit": COSTS[key[0]], "at": key[1], "a": one, "b": other, "difference": other - one}
            for key in a | b
            if (one := a.get(key, 0.0)) != (other := b.get(key, 0.0))
        ]
        return _largest_first(rows)

    def _water_left(self, totals: Pair, is_in_cost: bool) -> dict[str, Any]:
        """The energy stored as the last common stage ends. Where the cost has no value for it, it
        is given A's mean price."""
        left = [
            own.stored_gwh[0][:, t[-1]].sum(axis=1) for own, t in zip(self.operations, self.stages)
        ]
        (stored,) = self._changes(["GWh"], (left[0][:, None], left[1][:, None]))
        if is_in_cost:
            return {"stored_gwh": stored, "is_in_cost": True, "price": None, "net_cost": None}
        run, own, stages = self.runs[0], self.operations[0], self.stages[0]
        load = run.mean(own.at_buses["load_mw"])[stages].clip(min=0) * run.hours[stages, None]
        price = float(
            (run.mean(own.at_buses["spot_price"])[stages] * load).sum() / (load.sum() or 1)
        )
        factors = own.costs["discount_factor"][0, stages]
        a, b = (
            (cost - 1e3 * gwh * price * factors[-1] / factors[0])[:, None]
            for cost, gwh in zip(totals, left)
        )
        (net,) = self._changes(["cost less the water left"], (a, b))
        return {"stored_gwh": stored, "is_in_cost": False, "price": price, "net_cost": net}

    def matched(self, kind: Kind) -> dict[str, tuple[int, int]]:
        """The places of the entities that both runs have: by name, and by id if it is shared."""
        a, b = self._keys(kind)
        return {key: (a[key], b[key]) for key in a if key in b}

    def _keys(self, kind: Kind) -> list[dict[str, int]]:
        listed = [run.entities(kind) for run in self.runs]
        shared = {name for own in listed for name, n in Counter(own.names).items() if n > 1}
        return [
            {
                f"{name} ({id_})" if name in shared else name: i
                for i, (id_, name) in enumerate(zip(own.ids, own.names))
            }
            for own in listed
        ]

    def _overlap(self) -> dict[str, Any]:
        only: list[list[str]] = [[], []]
        for kind in KINDS.values():
            keys = self._keys(kind)
            for side in (0, 1):
                only[side] += [f"{kind.name} {k}" for k in keys[side] if k not in keys[1 - side]]
        return {
            "same_horizon": self._whole,
            "stages": len(self.dates),
            "start": self.dates[0][0],
            "end": self.dates[-1][1],
            "only_in_a": only[0],
            "only_in_b": only[1],
        }

    def _over_time(self, side: int, cube: Floats) -> Floats:
        hours = self.runs[side].hours[self.stages[side]]
        return np.einsum("nte,t->ne", cube[:, self.stages[side]], hours / hours.sum())

    def _of(self, kind: Kind, cubes: list[Floats]) -> list[dict[str, Any]]:
        return self._matching(kind, [self._over_time(side, cubes[side]) for side in (0, 1)])

    def _matching(self, kind: Kind, values: list[Floats]) -> list[dict[str, Any]]:
        both = self.matched(kind)
        a, b = (values[side][:, [at[side] for at in both.values()]] for side in (0, 1))
        return self._changes(list(both), (a, b))

    def _generation(self) -> dict[str, Any]:
        sources: list[dict[str, Floats]] = [{}, {}]
        plants: dict[Kind, list[Floats]] = {}
        for side, operation in enumerate(self.operations):
            for label, kind, column, counts in operation.supplies():
                power = self._over_time(side, operation.cube(kind, column))
                sources[side][label] = power @ counts
                plants.setdefault(kind, []).append(power)
        labels = list(sources[0] | sources[1])
        a, b = (
            np.array([own.get(label, 0 * run.weights) for label in labels])
            .reshape(-1, len(run.weights))
            .T
            for own, run in zip(sources, self.runs)
        )
        moved = [
            {"kind": kind.name, **row}
            for kind, powers in plants.items()
            if len(powers) == 2
            for row in self._matching(kind, powers)
            if row["difference"]
        ]
        return {"generation": self._changes(labels, (a, b)), "plants": _largest_first(moved)}

    def _changes(self, names: list[str], values: Pair) -> list[dict[str, Any]]:
        """From `[scenario, name]` in each run."""
        noisy = [not run.exact and run.manifest.get("has_noise", True) for run in self.runs]
        if self.paired and not all(run.exact for run in self.runs):
            a, b = (own[places] for own, places in zip(values, self._places))
            means, margins = [a.mean(axis=0), b.mean(axis=0)], _half_width(b - a, any(noisy))
        else:
            means = [run.mean(own) for run, own in zip(self.runs, values)]
            margins = np.hypot(*map(_half_width, values, noisy))
        rows = []
        for name, before, after, margin in zip(names, *means, margins):
            same = abs(after - before) <= _ROUND_OFF * max(abs(before), 1)
            rows.append(
                {
                    "name": name,
                    "a": float(before),
                    "b": float(after),
                    "difference": 0.0 if same else float(after - before),
                    "half_width": None if np.isnan(margin) else float(margin),
                    "within_noise": None
                    if np.isnan(margin) and not same
                    else bool(same or abs(after - before) <= margin),
                }
            )
        return _largest_first(rows)

    def _inputs(self) -> list[dict[str, Any]] | None:
        """None if a run is too old to say."""
        files = [run.folder / inputs.FILE for run in self.runs]
        if not all(file.is_file() for file in files):
            return None
        return list(inputs.differing(*map(read_json, files)))


def _half_width(values: Floats, is_noisy: bool) -> Floats:
    """Of the mean's 95% interval, by Student's law; NaN from one scenario."""
    if not is_noisy or len(values) == 1:
        return np.full(values.shape[1], np.nan if is_noisy else 0.0)
    error = values.std(axis=0, ddof=1) / len(values) ** 0.5
    return np.asarray(stdtrit(len(values) - 1, 0.975) * error)


def _largest_first(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return sorted(rows, key=lambda row: -abs(row["difference"]))
