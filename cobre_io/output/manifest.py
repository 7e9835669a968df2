"""Manifests: the list of a folder's files, and checking the folder against it."""

from __future__ import annotations

import hashlib
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cobre_core import __version__
from cobre_core.errors import Problem
from cobre_io.output.files import Entry, Folder, is_partition, read_json, reporting

FORMAT_VERSION = 1
MANIFEST, SUCCESS = "_manifest.json", "_SUCCESS"


def now() -> str:
    """The time, in UTC."""
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def seal(folder: Folder, files: list[Entry], complete: bool, **details: Any) -> dict[str, Any]:
    """Write the manifest and then, if the run is complete, the marker that says so."""
    manifest = {
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "status": "complete" if complete else "interrupted",
        "finished_at": now(),
        **details,
        "files": sorted(files, key=lambda entry: entry["path"]),
    }
    folder.write_json(MANIFEST, manifest)
    if complete:
        folder.write(SUCCESS, b"")
    return manifest


def verify(file: Path) -> tuple[int, list[Problem]]:
    """How many files a manifest or a policy lists, and each way in which its folder differs."""
    manifest, root = read_json(file), file.parent
    listed = {entry["path"]: entry for entry in manifest["files"]}
    faults = {}
    with reporting(root, "read"):
        for name, entry in listed.items():
            if not (root / name).is_file():
                faults[name] = "is missing"
                continue
            with (root / name).open("rb") as opened:
                if hashlib.file_digest(opened, "sha256").hexdigest() != entry["sha256"]:
                    faults[name] = "does not match its checksum"
        for path in root.glob("**/scenario_id=*/*.parquet"):
            if (
                is_partition(path.parent)
                and (name := path.relative_to(root).as_posix()) not in listed
            ):
                faults[name] = "is not in the manifest"
    if file.name == MANIFEST and manifest["status"] == "complete" and not (root / SUCCESS).exists():
        faults[SUCCESS] = "is missing"
    suggestion = "Restore it, or run again; `cobre simulate --only N` rewrites one scenario."
    return len(listed), [
        Problem(
            "VerificationFailed", f"{root / name} {fault}.", {"file": str(root / name)}, suggestion
        )
        for name, fault in faults.items()
    ]
