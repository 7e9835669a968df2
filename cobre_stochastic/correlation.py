"""Spatial correlation: estimating a matrix, and giving independent noise that correlation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cobre_core.errors import Problem
from cobre_core.frozen import Floats, Frozen, Ints
from cobre_core.uncertainty import Correlation, CorrelationGroup
from cobre_stochastic.errors import failure

FILE = "scenarios/correlation.json"
_TOLERANCE = 1e-6


def pearson(values: Floats) -> tuple[Floats, int]:
    """The correlation of the columns of `[sample, entity]`, each pair over the samples that both
    have (NaN is missing), and the fewest samples that any pair shares."""
    present = np.isfinite(values).astype(float)
    filled = np.nan_to_num(values)
    pairs = present.T @ present
    count = np.maximum(pairs, 1)
    mean = filled.T @ present / count
    covariance = filled.T @ filled / count - mean * mean.T
    variance = (filled**2).T @ present / count - mean**2
    defined = (pairs > 1) & (variance > 1e-14) & (variance.T > 1e-14)
    matrix = np.where(defined, covariance / np.sqrt(np.where(defined, variance * variance.T, 1)), 0)
    matrix = np.clip((matrix + matrix.T) / 2, -1, 1)
    np.fill_diagonal(matrix, 1.0)
    return matrix, int(pairs.min(initial=len(values)))


def spectral_factor(matrix: Floats, name: str = "the matrix") -> Floats:
    """The symmetric square root of a correlation matrix, of any rank.

    Negative eigenvalues are clipped, and the rows then rescaled so that every entity keeps a
    variance of one.
    """
    if not (np.abs(matrix) <= 1 + _TOLERANCE).all():
        raise failure(
            "InvalidCorrelation", FILE, f"{name} has an entry outside [-1, 1].", "Correct it."
        )
    if max(np.abs(matrix - matrix.T).max(), np.abs(np.diag(matrix) - 1).max()) > _TOLERANCE:
        message = f"{name} is not symmetric with ones on its diagonal."
        raise failure("InvalidCorrelation", FILE, message, "Correct it.")
    try:
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError as error:
        message = f"{name} could not be decomposed: {error}."
        raise failure("SpectralDecompositionFailed", FILE, message, "Split the group.") from None
    # The square root would blow the round-off of a zero eigenvalue up to 1e-8.
    root = vectors * np.sqrt(np.where(values > 1e-12, values, 0.0)) @ vectors.T
    return np.asarray(root / np.linalg.norm(root, axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Mixer(Frozen):
    """The factors of one class at one stage: positions in the class, and their factor."""

    groups: tuple[tuple[Ints, Floats], ...]

    def __call__(self, noise: Floats) -> Floats:
        """Correlate each row of `[draw, entity]`."""
        mixed = noise.copy()
        for positions, factor in self.groups:
            # Row by row, so that a draw's bits do not depend on the draws made with it.
            for row in mixed:
                row[positions] = factor @ row[positions]
        return mixed


def build_mixers(
    correlation: Correlation,
    stage_ids: Sequence[int],
    noisy_ids: Mapping[str, Ints],
    warnings: list[Problem],
) -> tuple[dict[str, Mixer], ...]:
    """For each stage, the mixer of each class. `noisy_ids` are its entities that have noise."""
    names = list(correlation.profiles)
    default = "default" if "default" in names else names[0] if len(names) == 1 else None
    if default is None and names:
        message = f"none of the profiles ({', '.join(names)}) is the default."
        raise failure("InvalidCorrelation", FILE, message, "Name one of them 'default'.")
    for stage_id, name in correlation.schedule.items():
        if name not in names:
            message = f"stage {stage_id} is scheduled for the unknown profile '{name}'."
            raise failure("InvalidCorrelation", FILE, message, f"Use one of: {', '.join(names)}.")
    mixers = {
        name: {
            kind: _mixer(name, [g for g in groups if g.entity_class == kind], ids, warnings)
            for kind, ids in noisy_ids.items()
        }
        for name, groups in correlation.profiles.items()
    }
    independent = dict.fromkeys(noisy_ids, Mixer(()))
    chosen = [correlation.schedule.get(stage_id, default) for stage_id in stage_ids]
    return tuple(independent if name is None else mixers[name] for name in chosen)


def _mixer(
    profile: str, groups: list[CorrelationGroup], noisy_ids: Ints, warnings: list[Problem]
) -> Mixer:
    ids, counts = np.unique([id_ for group in groups for id_ in group.ids], return_counts=True)
    if (counts > 1).any():
        message = f"profile '{profile}' lists {groups[0].entity_class} {ids[counts > 1][0]} twice."
        raise failure("InvalidCorrelation", FILE, message, "Put each entity in one group only.")
    factors = []
    for group in groups:
        name = f"group '{group.name}' of profile '{profile}'"
        factor = spectral_factor(group.matrix, name)
        if (shift := np.abs(factor @ factor.T - group.matrix).max()) > 0.05:
            message = (
                f"{FILE}: {name} is no valid correlation; "
                f"repairing it moved an entry by {shift:.2f}."
            )
            warnings.append(Problem("ModelQuality", message, {"file": FILE}))
        noisy = np.isin(group.ids, noisy_ids)
        if not noisy.all():
            message = f"{FILE}: in {name}, entities {group.ids[~noisy].tolist()} have no noise."
            warnings.append(Problem("NoEffect", message, {"file": FILE}))
            if not noisy.any():
                continue
            factor = spectral_factor(group.matrix[np.ix_(noisy, noisy)], name)
        factors.append((np.searchsorted(noisy_ids, group.ids[noisy]), factor))
    return Mixer(tuple(factors))
