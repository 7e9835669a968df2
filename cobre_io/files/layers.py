"""The folders that a case is read from: its own, then each base of a what-if."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from cobre_core.errors import InputError, Problem
from cobre_io import limits
from cobre_io.files.json_text import parse_json
from cobre_io.files.text import decode
from cobre_io.findings import UnreadableError, did_you_mean

JSON_SUFFIXES = ("json", "jsonc", "json.txt", "json.json")
TABLE_SUFFIXES = ("parquet", "csv", "tsv", "txt", "xlsx", "xlsm", "csv.csv", "csv.txt", "csv.xlsx")
_INPUT_FOLDERS = ("system", "scenarios", "constraints")


class Layer:
    """One folder. `shown` leads to it from the case; `by_stem` ignores case and suffixes."""

    def __init__(self, root: Path, shown: str, files: list[str] | None = None) -> None:
        self.root, self.shown = root, shown
        self.files = _listed(root) if files is None else files
        self.by_stem: dict[str, list[str]] = defaultdict(list)
        for file in self.files:
            self.by_stem[file.lower().split(".")[0].strip()].append(file)

    def forms(self, stem: str, suffixes: tuple[str, ...]) -> list[str]:
        """The files that could be read for a name. Those spelt as the manual has it come alone."""
        readable = [file for file in self.by_stem.get(stem, ()) if suffix_of(file) in suffixes]
        usual = [
            file for file in readable if file in (f"{stem}.{s}" for s in ("json", "parquet", "csv"))
        ]
        return usual or readable

    def read(self, file: str, most_bytes: int) -> bytes:
        """A file's bytes."""
        path = self.root / file
        if not path.is_file():
            raise UnreadableError("FileNotFound", "this is not a file.", "Put the file there.")
        if path.stat().st_size > most_bytes:
            message = f"the file is larger than the limit of {most_bytes // 2**20} MB."
            raise UnreadableError("LimitExceeded", message, "Check that it is the right file.")
        return path.read_bytes()

    def config(self) -> dict[str, Any]:
        """Its own `config.json`; empty if that is absent or broken, which is reported elsewhere."""
        with suppress(UnreadableError):
            for file in self.forms("config", JSON_SUFFIXES):
                value = parse_json(decode(self.read(file, limits.JSON_BYTES)))
                return value if isinstance(value, dict) else {}
        return {}


def _listed(root: Path) -> list[str]:
    found = [path for path in root.iterdir() if not path.is_dir() or "." in path.name]
    for folder in filter(Path.is_dir, root.iterdir()):
        if folder.name.lower() in _INPUT_FOLDERS:
            found += folder.iterdir()
        elif did_you_mean(folder.name, _INPUT_FOLDERS):
            found += filter(Path.is_file, folder.iterdir())
    return sorted(path.relative_to(root).as_posix() for path in found)


def suffix_of(file: str) -> str:
    """All that follows the first point, in lower case."""
    return file.lower().partition(".")[2]


def is_case(path: Path) -> bool:
    """Whether it is a folder with a `config.json`, in any of its forms."""
    return path.is_dir() and bool(Layer(path, "").forms("config", JSON_SUFFIXES))


def paths_in(config: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The objects of a `config.json` whose `path` leads to another run, by their dotted keys."""
    policy = config.get("policy")
    holders = {
        "policy.boundary": policy.get("boundary") if isinstance(policy, dict) else None,
        "initial_state": config.get("initial_state"),
    }
    return {
        key: own
        for key, own in holders.items()
        if isinstance(own, dict) and isinstance(own.get("path"), str)
    }


def folders_of(case: Path) -> Iterator[Path]:
    """A case's folder and its bases. Each is given before anything in it is read."""
    trail = [case]
    while True:
        yield trail[-1]
        if not trail[-1].is_dir() or (base := Layer(trail[-1], "").config().get("base")) is None:
            return
        file = os.path.relpath(trail[-1].resolve() / "config.json", case.resolve())
        if not isinstance(base, str) or "\0" in base:
            raise _refusal(
                "SchemaError", file, "base is not a path.", "Give that of a case folder."
            )
        trail.append((trail[-1] / base.replace("\\", "/")).resolve())
        if len(trail) > limits.BASES + 1:
            message = f"the chain of bases is longer than the limit of {limits.BASES}."
            raise _refusal("LimitExceeded", file, message, "Put several changes in one what-if.")
        if trail[-1] in (case.resolve(), *trail[1:-1]):
            loop = " -> ".join(folder.resolve().name for folder in trail)
            raise _refusal(
                "CycleDetected", file, f"the bases form a cycle: {loop}.", "Remove one base."
            )


def layers_of(case: Path) -> list[Layer]:
    """The case first."""
    layers: list[Layer] = []
    for folder in folders_of(case):
        shown = os.path.relpath(folder.resolve(), case.resolve()) + "/" if layers else ""
        if not folder.is_dir():
            message, suggestion = (
                f"its base, {shown}, is no folder.",
                "Give the path from this folder.",
            )
            raise _refusal("FileNotFound", f"{layers[-1].shown}config.json", message, suggestion)
        layers.append(Layer(folder, shown))
    return layers


def layers_over(given: Layer) -> list[Layer]:
    """Those of a case that is in no folder."""
    if (base := given.config().get("base")) is None:
        return [given]
    if not isinstance(base, str) or not is_case(Path(base)):
        fix = "Give its path from the working folder."
        raise _refusal("FileNotFound", "config.json", f"its base, {base}, is no case.", fix)
    bases = layers_of(Path(base))
    for layer in bases:
        layer.shown = os.path.relpath(layer.root.resolve()) + "/"
    return [given, *bases]


def _refusal(kind: str, file: str, message: str, suggestion: str) -> InputError:
    return InputError(Problem(kind, f"{file}: {message}", {"file": file}, suggestion))
