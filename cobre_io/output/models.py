"""`stochastic/` and `hydro_models/`: fitted models, in the form of the inputs that they replace."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cobre_core.system import System
from cobre_core.tables import FPHA_TABLE
from cobre_core.uncertainty import Correlation, Uncertainty
from cobre_io.output.files import declared_table, plain_table
from cobre_io.output.ledger import Ledger


def write_stochastic(
    side: Ledger, system: System, model: Uncertainty, report: Sequence[Any]
) -> None:
    """Write the stochastic model if the settings ask for it."""
    folder = side.folder("stochastic")
    if not system.settings.export_stochastic:
        return
    inflow, hydros = model.inflow, system.hydros.ids
    assert inflow.statistics and inflow.pre_study and inflow.coefficients is not None
    assert inflow.residual_std_ratio is not None and model.openings and model.correlation
    stage_ids = np.array([stage.id for stage in system.stages])

    def grid(key: str, ids: Any, stages: Any, **values: Any) -> Any:
        return plain_table(
            **{key: np.repeat(ids, len(stages))},
            stage_id=np.tile(stages, len(ids)),
            **{name: by_stage.T.ravel() for name, by_stage in values.items()},
        )

    # Negative ids count the periods before the study, whatever the first stage's id.
    before = np.arange(-len(inflow.pre_study.mean), 0)
    mean, std = (
        np.vstack([getattr(inflow.pre_study, n)[::-1], getattr(inflow.statistics, n)])
        for n in ("mean", "std")
    )
    folder.write_table(
        "inflow_seasonal_stats.parquet",
        grid("hydro_id", hydros, np.append(before, stage_ids), mean_m3s=mean, std_m3s=std),
    )
    folder.write_table(
        "load_seasonal_stats.parquet",
        grid(
            "bus_id",
            system.buses.ids,
            stage_ids,
            mean_mw=model.load_mw.mean,
            std_mw=model.load_mw.std,
        ),
    )
    ratio = inflow.residual_std_ratio
    within_order = np.logical_or.accumulate(inflow.coefficients[..., ::-1] != 0, axis=2)[..., ::-1]
    # The 0.23 layout derives the ratio, and refuses the column.
    stated = {} if system.layout == "0.23" else {"residual_std_ratio": ratio}
    if within_order.size and stated and not inflow.annual:
        within_order[..., 0] |= ratio != 1
    i, t, lag = np.nonzero(within_order.transpose(1, 0, 2))
    folder.write_table(
        "inflow_ar_coefficients.parquet",
        plain_table(
            hydro_id=hydros[i],
            stage_id=stage_ids[t],
            lag=lag + 1,
            coefficient=inflow.coefficients[t, i, lag],
            **{name: values[t, i] for name, values in stated.items()},
        ),
    )
    if annual := inflow.annual:
        folder.write_table(
            "inflow_annual_component.parquet",
            grid(
                "hydro_id",
                hydros,
                stage_ids,
                annual_coefficient=annual.coefficient,
                annual_mean_m3s=annual.mean_m3s,
                annual_std_m3s=annual.std_m3s,
                **stated,
            ),
        )
    order = slice(None) if model.noise_file_order is None else model.noise_file_order
    opening, entity = np.hstack(
        [np.indices(noise.shape).reshape(2, -1) for noise in model.openings]
    ).astype(np.uint32)
    folder.write_table(
        "noise_openings.parquet",
        plain_table(
            stage_id=np.repeat(np.arange(len(stage_ids)), [noise.size for noise in model.openings]),
            opening_index=opening,
            entity_index=entity,
            value=np.concatenate([noise[:, order].ravel() for noise in model.openings]),
        ),
    )
    folder.write_json("correlation.json", _correlation(model.correlation))
    folder.write_json(
        "fitting_report.json",
        {"order_selection": system.settings.estimation.order_selection, "fits": list(report)},
    )


def _correlation(correlation: Correlation) -> dict[str, Any]:
    profiles = {
        name: {
            "correlation_groups": [
                {
                    "name": g.name,
                    "entities": [{"type": g.entity_class, "id": id_} for id_ in g.ids.tolist()],
                    "matrix": np.ascontiguousarray(g.matrix),
                }
                for g in groups
            ]
        }
        for name, groups in (correlation.profiles or {"default": ()}).items()
    }
    schedule = [
        {"stage_id": id_, "profile_name": name} for id_, name in correlation.schedule.items()
    ]
    return {"method": "spectral", "profiles": profiles, "schedule": schedule}


def write_hydro_models(side: Ledger, system: System) -> None:
    """If any planes were computed, write all the planes in use and how well the computed fit."""
    folder, production = side.folder("hydro_models"), system.production
    if not production.fits:
        return
    rows = []
    for i, id_ in enumerate(system.hydros.ids.tolist()):
        sets = {
            stage.id: planes.gamma[planes.hydro == i]
            for stage, planes in zip(system.stages, production.planes)
        }
        first = sets[system.stages[0].id]
        alike = all(np.array_equal(first, gamma) for gamma in sets.values())
        for stage_id, gamma in {np.nan: first}.items() if alike else sets.items():
            rows += [
                (id_, stage_id, plane, *values, 1.0, np.nan, np.nan, np.nan)
                for plane, values in enumerate(gamma)
            ]
    folder.write_table(
        "fpha_hyperplanes.parquet",
        declared_table(FPHA_TABLE, dict(zip((c.name for c in FPHA_TABLE), np.array(rows).T))),
    )
    folder.write_json(
        "fpha_deviation.json",
        [{k: v for k, v in vars(fit).items() if k != "points"} for fit in production.fits],
    )
    if system.settings.export_fpha_deviation_points:
        counts, points = (
            [len(fit.points) for fit in production.fits],
            np.vstack([fit.points for fit in production.fits]),
        )
        folder.write_table(
            "fpha_deviation_points.parquet",
            plain_table(
                hydro_id=np.repeat([fit.hydro_id for fit in production.fits], counts),
                stage_id=np.repeat([fit.stage_ids[0] for fit in production.fits], counts),
                **dict(zip(("storage_hm3", "turbined_m3s", "exact_mw", "fitted_mw"), points.T)),
            ),
        )
