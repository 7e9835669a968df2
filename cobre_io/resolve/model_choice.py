"""Which entry of `hydro_production_models.json` governs each plant at each stage."""

from __future__ import annotations

import numpy as np

from cobre_io.resolve.context import Context, Registry
from cobre_io.schema import hydros as schema

FILE = "system/hydro_production_models.json"
Choices = list[list[schema.ModelChoice]]


def choose_models(
    case: Context, plants: Registry[schema.Hydro], file: schema.ProductionModels | None
) -> Choices:
    """`[hydro][stage]`. Stages that no entry covers take the plant's default model."""
    listed: dict[int, schema.ByStageRange | schema.BySeason] = {}
    for entry in file.production_models if file else ():
        i = case.find(plants, entry.hydro_id, FILE, "a production model")
        if i >= 0 and listed.setdefault(i, entry) is not entry:
            case.refuse("DuplicateId", plants, i, "is listed twice.", "Merge the two.", FILE)
    seasons = np.array([stage.season_id for stage in case.stages])
    choices = []
    for i, plant in enumerate(plants.entries):
        own = listed.get(i)
        model = own.default_model if isinstance(own, schema.BySeason) else plant.generation.model
        default = schema.ModelChoice(
            model=model, productivity_mw_per_m3s=plant.generation.productivity_mw_per_m3s
        )
        by_stage = [default] * len(case.stages)
        _refuse_gone(case, plants.label(i), default)
        for choice in getattr(own, "seasons", None) or getattr(own, "stage_ranges", ()):
            if isinstance(choice, schema.SeasonChoice):
                covers = seasons == choice.season_id
            else:
                last = np.inf if choice.end_stage_id is None else choice.end_stage_id
                covers = (choice.start_stage_id <= case.stage_ids) & (case.stage_ids <= last)
            stages = np.flatnonzero(covers).tolist()
            taken = [t for t in stages if by_stage[t] is not default]
            if taken and case.layout.from_023:
                message = "where two models hold a stage the first applies, for"
                case.findings.warn("NoEffect", FILE, message, plants.label(i))
                stages = [t for t in stages if t not in taken]
            elif taken:
                message = f"has two models at stage {case.stage_ids[taken[0]]}."
                fix = "Cover each stage once; end_stage_id is inclusive."
                case.refuse("Contradiction", plants, i, message, fix, FILE)
            idle = choice.productivity_mw_per_m3s if choice.model == "fpha" else choice.fpha_config
            if idle is not None:
                message = "fpha takes no productivity, and other models no fpha_config; see"
                case.findings.warn("NoEffect", FILE, message, plants.label(i))
            _refuse_gone(case, plants.label(i), choice)
            for t in stages:
                by_stage[t] = choice
        in_use = model != "fpha" and any(choice is default for choice in by_stage)
        if default.productivity_mw_per_m3s is not None and not in_use:
            message = (
                "another production model takes the place of generation.productivity_mw_per_m3s for"
            )
            case.findings.warn("NoEffect", plants.file, message, plants.label(i))
        choices.append(by_stage)
    return choices


def _refuse_gone(case: Context, who: str, choice: schema.ModelChoice) -> None:
    keys = ("max_planes_per_hydro", "spillage_discretization_points")
    gone = [key for key in keys if getattr(choice.fpha_config, key, None) is not None]
    for what in gone:
        case.layout.refuse_if_gone(
            case.findings, FILE, f"{what}, of {who},", "Remove it, for the default planes."
        )
    if choice.model == "linearized_head":
        suggestion = "Use constant_productivity, which trains alike but simulates at a fixed head."
        case.layout.refuse_if_gone(case.findings, FILE, f"linearized_head, of {who},", suggestion)


def volume_in_range(
    case: Context,
    plants: Registry[schema.Hydro],
    i: int,
    volume_hm3: float | None,
    share: float | None,
    default_share: float,
) -> float:
    """A volume given outright or as a share of the useful storage, held within that storage."""
    reservoir = plants.entries[i].reservoir
    low, high = reservoir.min_storage_hm3, reservoir.max_storage_hm3
    if volume_hm3 is None:
        return low + (default_share if share is None else share) * (high - low)
    if share is not None:
        message = "gives one volume both in hm3 and as a percentile."
        case.refuse("Contradiction", plants, i, message, "Keep one of the two.", FILE)
    if not low <= volume_hm3 <= high:
        message = "a volume outside the reservoir's range is moved to its edge for"
        case.findings.warn("ModelQuality", FILE, message, plants.label(i))
    return min(max(volume_hm3, low), high)
