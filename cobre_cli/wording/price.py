"""The explanation of a price, as sentences and tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from cobre_cli.wording.views import Money, Table, currency_of, money_of, number
from cobre_core.errors import listing

_MOST_ROWS, _MOST_LIMITS = 10, 4
Part = Mapping[str, Any]


def passages(found: Mapping[str, Any]) -> Iterator[str | Table]:
    """What to print, in order."""
    stage, many = found["stage"], found["scenarios"]
    money, unit = money_of(found), f"{currency_of(found)}/MWh"
    where = f"at {found['bus']['name']} in stage {stage['id']} (from {stage['start']})"
    if found["blocks"] is None:
        yield f"The mean price {where} is {money(found['price'])}/MWh, over {many} scenarios."
        rows = [
            [_named(part), f"{part['share']:.1%}", f"{part['mean_price']:,.2f}"]
            for part in found["marginal"]
        ]
        yield Table(
            "What has the largest part in it",
            ["", "Of the time", f"{unit} then"],
            rows[: 2 * _MOST_ROWS],
        )
        if rest := found["marginal"][2 * _MOST_ROWS :]:
            yield f"{len(rest)} others have {sum(part['share'] for part in rest):.1%} between them."
        yield "Of things that tie, one is counted. --scenario gives the parts, and the ties."
        return
    if many > 1:
        yield f"All {many} scenarios are alike in this stage."
    for block in found["blocks"]:
        yield f"The price {where}, block {block['block']}, is {money(block['price'])}/MWh."
        yield from _block(block, money, unit)


def main_causes(found: Mapping[str, Any]) -> str:
    """Those with the largest part in one scenario's price, in any of its blocks."""
    parts = [
        block["parts"][0] for block in found["blocks"] if block["accounted"] and block["parts"]
    ]
    named = dict.fromkeys(
        f"the water of {part['name']}" if part.get("storage_hm3") else _named(part)
        for part in parts
    )
    is_told = all(block["accounted"] for block in found["blocks"])
    return listing(named, 3) or ("a surplus" if is_told else "nothing that can be told")


def _block(block: Part, money: Money, unit: str) -> Iterator[str | Table]:
    if not block["accounted"]:
        yield (
            "It cannot tell why: the stage takes no more load here, or its LP as stored "
            "gives another price, as it may where productivity follows the storage."
        )
        return
    parts = block["parts"]
    marginal = [_named(part) for part in parts if part["marginal"]]
    yield f"It is set by {listing(marginal, 4)}." if marginal else "More load costs nothing."
    digits = 2 if abs(block["price"]) >= 1 else 5
    rows = [[_named(p), f"{p['price']:z,.{digits}f}", _how(p, money)] for p in parts[:_MOST_ROWS]]
    if rest := parts[_MOST_ROWS:]:
        rows.append([f"{len(rest)} others", f"{sum(p['price'] for p in rest):z,.{digits}f}", ""])
    rows.append(["Total", f"{sum(p['price'] for p in parts):z,.{digits}f}", ""])
    yield Table("One more MW of load takes", ["", unit, ""], rows)
    if block["ties"]:
        tied = listing(list(map(_named, block["ties"])))
        yield f"There is a tie: {tied} would give the same price."
    for line in block["full_lines"]:
        yield (
            f"Line {line['name']} is full, with {number(line['flow_mw'])} MW from {line['from']} "
            f"({money(line['from_price'])}) to {line['to']} ({money(line['to_price'])})."
        )
        if "congestion_price" in line:
            yield (
                "It lies in a loop, so it holds back power on the other routes too. "
                f"One more MW of its capacity would save {money(line['congestion_price'])}/h."
            )
    for steers, verb in ((True, "bind what moves"), (False, "bind other supply at these buses")):
        if names := [own["name"] for own in block["constraints"] if own["steers"] == steers]:
            yield f"Constraints that {verb}: {listing(names, _MOST_LIMITS)}."


def _named(part: Part) -> str:
    if part["kind"] == "unknown":
        return str(part["name"])
    if "what" in part:
        return f"{part['what']} at {part['name']}" + f", step {part.get('step')}" * ("step" in part)
    return f"{part['kind']} {part['name']}"


def _how(part: Part, money: Money) -> str:
    power, said = part["power_mw"], []
    if abs(part.get("flow_mw", 0)) > 1e-6:
        said.append(
            f"{part['flow_mw']:+.4g} MW of flow" + f", {-power:.3g} MW lost" * (abs(power) > 1e-6)
        )
    elif abs(power) > 1e-6:
        said.append(
            f"{power:+.4g} MW"
            + (f" at {money(part['cost_per_mwh'])}/MWh" if "cost_per_mwh" in part else "")
        )
    if part.get("storage_hm3"):
        said.append(
            f"{part['storage_hm3']:+.4g} hm3 kept, worth {money(part['water_value_per_hm3'])}/hm3"
        )
    if part.get("energy_mwh"):
        said.append(f"{part['energy_mwh']:+.4g} MWh kept, worth {money(part['value_per_mwh'])}/MWh")
    if part.get("level"):
        said.append(f"{part['level']:+.4g} kept, worth {money(part['value_per_unit'])} each")
    if part.get("purchased"):
        said.append(f"{part['purchased']:+.4g} bought at {money(part['purchase_price'])}")
    if part.get("spillage_m3s"):
        said.append(f"{part['spillage_m3s']:+.4g} m3/s spilled")
    return "; ".join(said) or "in other blocks"
