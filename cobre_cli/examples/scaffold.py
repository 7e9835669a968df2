"""`cobre init`."""

from __future__ import annotations

import shutil
from pathlib import Path

from cobre_cli.examples.generator import generate_case
from cobre_core import InputError, Problem
from cobre_io.output.files import reporting


def write_template(folder: Path, template: str, seed: int) -> None:
    """Write a case into a folder that holds nothing yet."""
    with reporting(folder):
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            message = f"{folder} already exists, and is not an empty folder."
            raise InputError(
                Problem("UsageError", message, {"file": str(folder)}, "Choose a new name.")
            )
        if template == "national":
            generate_case(folder, seed=seed)
            return
        # A wheel carries the cases inside this package; a checkout has them beside it.
        here = Path(__file__).parent.parent
        source = (
            here / "templates" if (here / "templates").is_dir() else here.parent / "cases"
        ) / template
        for path in source.rglob("*.*"):
            if "output" not in (name := path.relative_to(source)).parts:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(path, folder / name)
