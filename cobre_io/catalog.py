"""Which file of a case has which declaration."""

from copy import deepcopy
from typing import Any

import msgspec

from cobre_core.equipment import KINDS
from cobre_io import limits
from cobre_io.defaults import STAGE_LENGTHS, optional_keys
from cobre_io.equipment import RESOLVERS
from cobre_io.files.names import KIND_OF_KEY
from cobre_io.schema import conditions, config, constraints, hydros, penalties, scenarios, stages
from cobre_io.schema.tables import GENERAL_TABLES, TableSchema, table
from cobre_io.what_if.change import Change

JSON_FILES: dict[str, type[msgspec.Struct]] = {
    "config.json": config.Config,
    "penalties.json": penalties.Penalties,
    "stages.json": stages.Stages,
    **{kind.file: RESOLVERS[name].File for name, kind in KINDS.items()},
    "initial_conditions.json": conditions.InitialConditions,
    "boundary_conditions.json": conditions.BoundaryConditions,
    "post_study_stages.json": conditions.PostStudyStages,
    "system/hydro_production_models.json": hydros.ProductionModels,
    "system/scalar_parameters.json": constraints.Parameters,
    "constraints/generic_parameters.json": constraints.Parameters,
    "constraints/generic_constraints.json": constraints.Constraints,
    "constraints/exchange_factors.json": scenarios.ExchangeFactors,
    "scenarios/load_factors.json": scenarios.LoadFactors,
    "scenarios/non_controllable_factors.json": scenarios.AvailabilityFactors,
    "scenarios/correlation.json": scenarios.Correlation,
}

TABLES: dict[str, TableSchema] = GENERAL_TABLES | {
    stem: schema for resolver in RESOLVERS.values() for stem, schema in resolver.TABLES.items()
}
PRICE_PATHS = {name: f"scenarios/{name}_price_paths" for name, kind in KINDS.items() if kind.price}
"""By kind: the table of its sampled prices."""
TABLES |= {
    PRICE_PATHS[name]: table(
        f"{kind.id_column} stage_id scenario_id",
        "~" * (kind.price.field in TABLES[kind.price.table].signed) + kind.price.field,
        path_id="scenario_id",
        price=kind.price.field,
    )
    for name, kind in KINDS.items()
    if kind.price
}


def json_schemas() -> dict[str, dict[str, Any]]:
    """A JSON Schema for each JSON input, by the file's path in a case."""
    schemas = {}
    for file, struct in JSON_FILES.items():
        (root, *changes), definitions = msgspec.json.schema_components(
            [struct, *[list[Change]] * (file == "config.json")]
        )
        schema = definitions.pop(root["$ref"].rsplit("/", 1)[1])
        schema["properties"]["$schema"] = {"type": "string"}
        if file == "config.json":
            schema["properties"] |= {"base": {"type": "string"}, "changes": changes[0]}
        if file == "stages.json":
            _allow_short_stages(schema, definitions)
        for each in (schema, *definitions.values()):
            for key in each["properties"].keys() & KIND_OF_KEY:
                each["properties"][key] = {"anyOf": [each["properties"][key], {"type": "string"}]}
            each["properties"] = {"description": {"type": "string"}} | each["properties"]
            each["required"] = [key for key in each["required"] if key not in optional_keys(file)]
        dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
        schemas[file] = {**dialect, **schema, "$defs": definitions}
    return schemas


def _allow_short_stages(schema: dict[str, Any], definitions: dict[str, Any]) -> None:
    stage, block = (deepcopy(definitions[name]) for name in ("Stage", "Block"))
    block["properties"]["share"] = {"type": "number"}
    stage["properties"] |= {
        "count": {"type": "integer", "minimum": 1, "maximum": limits.STAGES},
        "length": {"enum": list(STAGE_LENGTHS)},
        "blocks": {"type": "array", "items": {"$ref": "#/$defs/ShortBlock"}},
    }
    definitions["ShortBlock"] = block | {"required": []}
    definitions["ShortStages"] = stage | {"required": ["start_date", "count"]}
    listed = schema["properties"]["stages"]
    schema["properties"]["stages"] = {"anyOf": [listed, {"$ref": "#/$defs/ShortStages"}]}
