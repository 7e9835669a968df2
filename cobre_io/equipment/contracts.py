"""Import and export contracts."""

from typing import Any, Literal

from cobre_core.equipment.contracts import Contracts
from cobre_io.resolve.context import Context
from cobre_io.schema import base
from cobre_io.schema.base import (
    Equipment,
    Id,
    Number,
    PowerRange,
    Record,
)
from cobre_io.schema.tables import table


class Contract(Equipment, kw_only=True):
    bus_id: Id
    type: Literal["import", "export"]
    price_per_mwh: Number
    limits: PowerRange


class File(Record):
    """Imports and exports."""

    contracts: base.Registry[Contract]


TABLES = {
    "constraints/contract_bounds": table(
        "contract_id stage_id block_id? node_id?", "min_mw? max_mw? ~price_per_mwh?"
    ),
}


def resolve(case: Context) -> dict[str, Any]:
    """The entities, as fields of a `System`."""
    contracts, buses = case.of["contract"], case.of["bus"]
    bounds = case.rows("constraints/contract_bounds", contracts, "contract_id")
    in_service = case.in_service(contracts)
    floor, cap = case.bounded(
        contracts,
        contracts.values(lambda contract: contract.limits.min_mw),
        contracts.values(lambda contract: contract.limits.max_mw),
        ("min_mw", "max_mw"),
        bounds,
        in_service,
    )
    resolved = Contracts(
        *contracts.identity,
        bus=case.refer(contracts, lambda contract: contract.bus_id, buses),
        in_service=in_service,
        is_import=contracts.flags(lambda contract: contract.type == "import"),
        min_mw=floor,
        max_mw=cap,
        price_per_mwh=case.by_block(
            contracts.values(lambda contract: contract.price_per_mwh), bounds, "price_per_mwh"
        ),
    )
    return {"contracts": resolved}
