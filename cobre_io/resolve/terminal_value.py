"""`policy.terminal_value`: what the water that is left is worth."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from cobre_core.errors import listing
from cobre_core.system import System
from cobre_io.findings import Findings

_FILE = "config.json"


def check_terminal_value(system: System, findings: Findings) -> None:
    """Its levels must rise and its values fall, or the future cost would not be convex."""
    if not (steps := system.settings.terminal_value):
        return
    for number, (before, after) in enumerate(pairwise(steps), 2):
        where = f"policy.terminal_value: entry {number} has"
        if after.stored_energy_mwh <= before.stored_energy_mwh:
            message = (
                f"{where} stored_energy_mwh {after.stored_energy_mwh:g}, "
                f"which is not above the {before.stored_energy_mwh:g} before it."
            )
            fix = "List the levels from the lowest up, each as the total that is stored."
            findings.error("InvalidValue", _FILE, message, fix)
        elif after.value_per_mwh > before.value_per_mwh:
            message = (
                f"{where} value_per_mwh {after.value_per_mwh:g}, "
                f"above the {before.value_per_mwh:g} before it."
            )
            findings.error("InvalidValue", _FILE, message, "Values must fall as the level rises.")
    if system.settings.boundary_path is not None:
        message = "policy.terminal_value and policy.boundary both value the water that is left."
        findings.error("Contradiction", _FILE, message, "Remove one of the two.")
    hydros, mwh_per_hm3 = system.hydros, system.production.stored_mwh_per_hm3[-1]
    useful_hm3 = hydros.useful_volume_hm3
    if (unknown := np.flatnonzero(np.isnan(mwh_per_hm3) & (useful_hm3 > 0))).size:
        message = (
            "policy.terminal_value is by stored energy, which is unknown for "
            f"{listing(map(hydros.label, unknown.tolist()))}."
        )
        fix = "Give them, and the plants below, a row in system/hydro_energy_productivity."
        findings.error("MissingData", _FILE, message, fix)
    elif not (most_mwh := np.nan_to_num(mwh_per_hm3) @ useful_hm3):
        findings.warn("NoEffect", _FILE, "no reservoir stores energy for policy.terminal_value")
    elif steps[-1].stored_energy_mwh < 0.01 * most_mwh:
        message = (
            f"policy.terminal_value ends at {steps[-1].stored_energy_mwh:g} MWh, of the "
            f"{most_mwh:,.0f} that can be stored, and the rest has no value"
        )
        findings.warn("ModelQuality", _FILE, message, suggestion="Its levels are in MWh.")
