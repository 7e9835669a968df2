"""Where the values of a case came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from cobre_core.errors import Problem


@dataclass(frozen=True)
class Origin:
    """`files` has the `path` from the case folder and the `sha256` of each file read, by its usual
    name less any suffix. `differences` say what a what-if changes in its `bases`. `changed` has,
    by file, the ids or keys that were set elsewhere, and where. `defaults` are the values that
    stood in for those not given. `on_default` labels, by the key of a penalty, the entities that
    have no other. `effects` are the inputs that its own changes moved."""

    files: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    bases: tuple[str, ...] = ()
    differences: tuple[str, ...] = ()
    changed: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    defaults: Mapping[str, Any] = field(default_factory=dict)
    on_default: Mapping[str, set[str]] = field(default_factory=dict)
    effects: tuple[Mapping[str, Any], ...] = ()

    def relocate(self, problem: Problem) -> Problem:
        """A problem, with the name of the file that really holds the value."""
        file = str(problem.context.get("file"))
        stem = file.split(".")[0]
        if not self.bases or stem not in self.files or not problem.message.startswith(f"{file}:"):
            return problem
        holder, text = self.files[stem]["path"], problem.message[len(file) :]
        marks = [mark for mark in self.changed.get(stem, ()) if mark in text]
        if marks:
            holder = self.changed[stem][max(marks, key=len)]
        return replace(
            problem,
            message=holder + text,
            context={**problem.context, "file": holder.split(",")[0]},
        )
