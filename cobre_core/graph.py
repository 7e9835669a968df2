"""The shape of a study: nodes, each in a stage, and the chances of going from one to the next."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cobre_core.fingerprints import unless
from cobre_core.frozen import Floats, Frozen, Ints

TREE_NODES = 200_000
"""The most nodes of a graph, and of the tree that enumerating it unfolds."""
START = -1
"""Stands for the node before the first stage."""


@dataclass(frozen=True, eq=False)
class Graph(Frozen):
    """Nodes in order of stage and id, and transitions in order of source and target.

    `stage`, `source` and `target` are positions. A chain of stages has one node in each. A graph
    is a cycle if its last stage `returns_to` an earlier one. A first stage of several nodes has
    their `root_probability`.
    """

    ids: Ints
    stage: Ints
    source: Ints
    target: Ints
    probability: Floats
    labels: tuple[str, ...] = field(compare=False)
    returns_to: int | None = field(default=None, compare=False)
    root_probability: Floats | None = field(default=None, metadata=unless(None))

    @staticmethod
    def chain(stages: int, returns_to: int | None = None) -> Graph:
        """One node after another, each numbered by its stage's place."""
        nodes = np.arange(stages)
        target = nodes[1:] if returns_to is None else np.append(nodes[1:], returns_to)
        steps = (nodes[: len(target)], target, np.ones(len(target)))
        return Graph(nodes, nodes, *steps, ("",) * stages, returns_to)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def is_chain(self) -> bool:
        """Whether every stage has one node."""
        return len(self) == int(self.stage[-1]) + 1

    def route(self, steps: int) -> Ints:
        """The stage of each step of a path. Only a cycle has more steps than stages."""
        first, step = self.returns_to or 0, np.arange(steps)
        return np.where(step < first, step, first + (step - first) % (self.stage[-1] + 1 - first))

    def children(self, node: int) -> tuple[Ints, Floats]:
        """The nodes that may follow one, and their probabilities."""
        if node == START:
            chances = np.ones(1) if self.root_probability is None else self.root_probability
            return np.arange(len(chances)), chances
        own = slice(*np.searchsorted(self.source, [node, node + 1]))
        return self.target[own], self.probability[own]

    @cached_property
    def has_siblings(self) -> bool:
        """Whether two nodes of a stage share a child."""
        return len(np.unique(self.stage[self.source] * len(self) + self.target)) < len(self.target)

    def family(self, node: int) -> Ints:
        """A node, and the others of its stage that share a child with it."""
        ends = self.stage.searchsorted([self.stage[node], self.stage[node] + 1])
        own = slice(*self.source.searchsorted(ends))
        shares = np.isin(self.target[own], self.children(node)[0])
        return np.union1d(self.source[own][shares], [node])

    @cached_property
    def first_twin(self) -> Ints:
        """By node: the first of its stage that has the very same children."""
        ends, first = self.source.searchsorted(np.arange(len(self) + 1)), dict[object, int]()
        keys = zip(self.stage.tolist(), map(bytes, np.split(self.target, ends[1:-1])))
        return np.array([first.setdefault(key, node) for node, key in enumerate(keys)])

    @cached_property
    def visit_probability(self) -> Floats:
        """The chance of passing each node; on a cycle, in the first lap."""
        chance, (roots, first) = np.zeros(len(self)), self.children(START)
        chance[roots] = first
        ends = self.stage[self.source].searchsorted(np.arange(self.stage[-1] + 1))
        for own in map(slice, ends[:-1], ends[1:]):
            np.add.at(chance, self.target[own], chance[self.source[own]] * self.probability[own])
        return chance

    def label(self, node: int) -> str:
        """How a message names a node: 'node 7 (dry)'."""
        return f"node {self.ids[node]}" + f" ({self.labels[node]})" * bool(self.labels[node])
