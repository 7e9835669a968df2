"""Import and export contracts."""

from __future__ import annotations

from dataclasses import dataclass

from cobre_core.columns import STATE, WHEN, columns
from cobre_core.entities import Entities
from cobre_core.frozen import Bools, Floats, Ints
from cobre_core.kind import Kind, Price, Range


@dataclass(frozen=True, eq=False)
class Contracts(Entities):
    """Imports and exports at a price."""

    bus: Ints
    in_service: Bools
    is_import: Bools
    min_mw: Floats
    max_mw: Floats
    price_per_mwh: Floats


def _ranges(own: Contracts) -> list[Range]:
    return [("flow", own.min_mw, own.max_mw)]


KIND = Kind(
    field="contracts",
    table="contracts",
    name="contract",
    key="energy_contracts",
    size_key="contracts",
    code=5,
    id_column="contract_id",
    order=50,
    variables="contract_import contract_export",
    ranges=_ranges,
    price=Price("price_per_mwh", "constraints/contract_bounds", "$/MWh"),
    headline="power_mw total_cost",
    columns=columns(f"""{WHEN}
        contract_id i32 - Contract
        power_mw f64 MW Power imported or exported
        energy_mwh f64 MWh Energy over the block
        price_per_mwh f64 $/MWh Price; negative for revenue
        total_cost f64 $ Energy times price
        {STATE}
    """),
)
