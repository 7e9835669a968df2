"""Which JSON file has which declaration."""

from typing import Any

import msgspec

from cobre_io.schema import conditions, config, constraints, equipment, hydros, scenarios, stages

JSON_FILES: dict[str, type[msgspec.Struct]] = {
    "config.json": config.Config,
    "penalties.json": equipment.Penalties,
    "stages.json": stages.Stages,
    "system/buses.json": equipment.Buses,
    "system/lines.json": equipment.Lines,
    "system/hydros.json": hydros.Hydros,
    "system/thermals.json": equipment.Thermals,
    "initial_conditions.json": conditions.InitialConditions,
    "boundary_conditions.json": conditions.BoundaryConditions,
    "post_study_stages.json": conditions.PostStudyStages,
    "system/hydro_production_models.json": hydros.ProductionModels,
    "system/non_controllable_sources.json": equipment.Sources,
    "system/pumping_stations.json": equipment.Pumps,
    "system/energy_contracts.json": equipment.Contracts,
    "system/scalar_parameters.json": constraints.Parameters,
    "constraints/generic_parameters.json": constraints.Parameters,
    "constraints/generic_constraints.json": constraints.Constraints,
    "constraints/exchange_factors.json": scenarios.ExchangeFactors,
    "scenarios/load_factors.json": scenarios.LoadFactors,
    "scenarios/non_controllable_factors.json": scenarios.AvailabilityFactors,
    "scenarios/correlation.json": scenarios.Correlation,
}

REQUIRED_FILES = list(JSON_FILES)[:7]

UNSUPPORTED_FILES = {
    "system/batteries": "batteries",
    "constraints/battery_bounds": "batteries",
}


def json_schemas() -> dict[str, dict[str, Any]]:
    """A JSON Schema for each JSON input, by the file's path in a case."""
    schemas = {}
    for file, struct in JSON_FILES.items():
        (root,), definitions = msgspec.json.schema_components([struct])
        schema = definitions.pop(root["$ref"].rsplit("/", 1)[1])
        schema["properties"]["$schema"] = {"type": "string"}
        dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
        schemas[file] = {**dialect, **schema, "$defs": definitions}
    return schemas
