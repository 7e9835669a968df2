"""The equipment of a system, each kind as arrays over its entities in order of id.

Every override is already applied. Shapes are `[entity]`, `[stage, entity]` or
`[stage, block, entity]`; the block axis is as long as the stage with the most blocks.
References to other entities are positions, not ids, and -1 is none.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from cobre_core.frozen import Frozen, Ints


@dataclass(frozen=True, eq=False)
class Entities(Frozen):
    """Ids and names of one kind of entity."""

    kind: str
    ids: Ints
    names: tuple[str, ...] = field(compare=False)

    def __len__(self) -> int:
        return len(self.ids)

    def label(self, position: int) -> str:
        """How a message names the entity: 'thermal 7 (LINHARES)'."""
        return f"{self.kind} {self.ids[position]} ({self.names[position]})"
