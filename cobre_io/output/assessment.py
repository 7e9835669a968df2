"""`assessment/`: the residuals of a policy, and what they add up to."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cobre_core.tables import RESIDUALS_TABLE
from cobre_io.output.files import Folder, declared_table
from cobre_io.output.manifest import MANIFEST, SUCCESS, seal

_TABLE = "residuals.parquet"


def withdraw_assessment(output: Path) -> None:
    """Remove that of a policy which is being replaced."""
    if (output / "assessment" / MANIFEST).exists():
        Folder(output / "assessment").remove(SUCCESS, MANIFEST, _TABLE)


def write_assessment(
    output: Path, figures: Mapping[str, Any], residuals: Mapping[str, Any]
) -> None:
    """Write the table and its manifest."""
    withdraw_assessment(output)
    folder = Folder(output / "assessment")
    entry = folder.write_table(_TABLE, declared_table(RESIDUALS_TABLE, residuals))
    seal(folder, [entry], True, **figures)
