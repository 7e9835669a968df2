"""Pairs a source's hydros or thermals with those of the case, by id or by name."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from cobre_core.boundary import misfit
from cobre_core.entities import Entities
from cobre_core.errors import listing


@dataclass(frozen=True)
class Match:
    """`ids` maps the source's ids to ours. `theirs` and `ours` are names by id."""

    kind: str
    ids: dict[int, int]
    theirs: Mapping[int, str]
    ours: Mapping[int, str]

    def source_label(self, id_: int) -> str:
        """An entity that has no partner here, with any name that is near its own."""
        return self._label(id_, self.theirs, self.ours.keys() - set(self.ids.values()), self.ours)

    def own_label(self, id_: int) -> str:
        """The same, for an entity of the case."""
        return self._label(id_, self.ours, self.theirs.keys() - self.ids.keys(), self.theirs)

    def _label(
        self, id_: int, names: Mapping[int, str], free: Iterable[int], others: Mapping[int, str]
    ) -> str:
        if id_ not in names:
            return f"{self.kind} {id_}"
        spellings = {_plain(others[other]): others[other] for other in sorted(free)}
        near = get_close_matches(_plain(names[id_]), spellings, 1, 0.5)
        hint = f"; near '{spellings[near[0]]}'" if near else ""
        return f"{self.kind} {id_} ({names[id_]}{hint})"

    def report(self, source_ids: set[int], own_ids: set[int]) -> dict[str, Any]:
        """What became of the entities that matter on each side."""
        return {
            "matched": len(source_ids & self.ids.keys()),
            "only_in_source": list(map(self.source_label, sorted(source_ids - self.ids.keys()))),
            "only_in_case": list(map(self.own_label, sorted(own_ids - set(self.ids.values())))),
        }


def by_id(ours: Entities, theirs: Mapping[int, str] | None, used: set[int]) -> Match:
    """`used` are the source's ids that its cuts have terms on."""
    names = dict(zip(ours.ids.tolist(), ours.names))
    common = sorted((used if theirs is None else theirs.keys()) & names.keys())
    if differing := [
        f"{ours.kind} {id_} is '{theirs[id_]}' there and '{names[id_]}' here"
        for id_ in common
        if theirs and id_ in used and _plain(theirs[id_]) != _plain(names[id_])
    ]:
        raise misfit(
            f"the two studies number their plants differently: {listing(differing, 3)}.",
            "Set policy.boundary.match to 'name', with rename for any that is spelt otherwise.",
        )
    return Match(ours.kind, {id_: id_ for id_ in common}, theirs or {}, names)


def by_name(
    ours: Entities, theirs: Mapping[int, str], used: set[int], rename: Mapping[str, str]
) -> Match:
    """Case and spacing do not count. `rename` maps the source's names to ours."""
    names = dict(zip(ours.ids.tolist(), ours.names))
    renamed = {_plain(old): _plain(new) for old, new in rename.items()}
    wanted = {id_: renamed.get(_plain(name), _plain(name)) for id_, name in theirs.items()}
    known = {_plain(name): id_ for id_, name in names.items()}
    counts = Counter(map(_plain, names.values())) | Counter(wanted.values())
    if shared := sorted({wanted[id_] for id_ in used if counts[wanted[id_]] > 1} & known.keys()):
        message = f"several {ours.kind}s of one study are called {listing(shared)}."
        raise misfit(message, "Give each a name of its own, or correct policy.boundary.rename.")
    ids = {id_: known[name] for id_, name in wanted.items() if name in known}
    return Match(ours.kind, ids, theirs, names)


def check_renames(rename: Mapping[str, str], matches: Iterable[Match]) -> None:
    """Refuse an entry that joins no two plants."""
    pairs = {
        (_plain(match.theirs[theirs]), _plain(match.ours[ours]))
        for match in matches
        for theirs, ours in match.ids.items()
    }
    if idle := [
        f"'{a}' to '{b}'" for a, b in rename.items() if (_plain(a), _plain(b)) not in pairs
    ]:
        raise misfit(
            f"rename joins no two hydros or thermals in: {listing(idle)}.",
            "Map a name of the source to one of this case; `cobre validate` lists the unmatched.",
        )


def _plain(name: str) -> str:
    return " ".join(name.upper().split())
