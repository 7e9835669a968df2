"""The three layouts of a case, and the rules in which they differ."""

from __future__ import annotations

from dataclasses import dataclass

from cobre_io.files.folder import CaseFolder
from cobre_io.findings import Findings
from cobre_io.schema.penalties import Penalties
from cobre_io.schema.stages import Stages


@dataclass(frozen=True)
class Layout:
    """Named after the release of Cobre, or of its successor novomodelo, that reads it."""

    name: str

    @property
    def from_018(self) -> bool:
        """Whether it is 0.18 or later."""
        return self.name != "0.9"

    @property
    def from_023(self) -> bool:
        """Whether it is 0.23."""
        return self.name == "0.23"

    def refuse_if_gone(self, findings: Findings, file: str, what: str, suggestion: str) -> None:
        """Refuse a use of something that 0.23 no longer has."""
        if self.from_023:
            message = f"{what} is not part of the 0.23 layout, which this case is in."
            findings.error("SchemaError", file, message, suggestion)


def find_layout(folder: CaseFolder, stages: Stages | None, penalties: Penalties | None) -> Layout:
    """0.23 alone prices FPHA violations, and 0.9 alone calls openings `num_scenarios`."""
    soft_planes = penalties is not None and penalties.hydro.fpha_violation_cost is not None
    if soft_planes or folder.has("boundary_conditions.json"):
        if penalties and not soft_planes:
            folder.default("penalties.json: hydro.fpha_violation_cost", None)
        return Layout("0.23")
    older = stages is None or any(stage.num_scenarios for stage in stages.stages)
    return Layout("0.9" if older else "0.18")
