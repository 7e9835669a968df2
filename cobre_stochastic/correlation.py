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
# The square root would blow the round-off of a zero eigenvalue up to 1e-8.
_ZERO_EIGENVALUE = 1e-12
_LOW_RANK = 256


def pearson(values: Floats) -> tuple[Floats, int]:
    """The correlation of the columns of `[sample, entity]`, each pair over the samples that both
    have (NaN is missing), and the fewest samples that any pair shares."""
    whole = np.isfinite(values).all(axis=1)
    if whole.sum() > 1 and not np.isfinite(values[~whole]).any():
        return _pearson_without_gaps(values[whole]), int(whole.sum())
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


def _pearson_without_gaps(values: Floats) -> Floats:
    centred, variance = values - values.mean(axis=0), values.var(axis=0)
    scaled = centred / np.sqrt(np.where(variance > 1e-14, len(values) * variance, np.inf))
    matrix: Floats = scaled.T @ scaled
    np.fill_diagonal(matrix, 1.0)
    return np.clip(matrix, -1, 1, out=matrix)


def spectral_factor(matrix: Floats, name: str = "the matrix") -> Floats:
    """The symmetric square root of a correlation matrix, of any rank.

    Negative eigenvalues are clipped, and the rows then rescaled so that every entity keeps a
    variance of one.
    """
    loadings, axes = _principal_components(matrix, name)
    return np.asarray(loadings @ axes.T)


def _principal_components(matrix: Floats, name: str) -> tuple[Floats, Floats]:
    """Each entity's loadings on the axes that have variance, scaled to length one; and the axes."""
    if not -1 - _TOLERANCE <= matrix.min() <= matrix.max() <= 1 + _TOLERANCE:
        raise failure(
            "InvalidCorrelation", FILE, f"{name} has an entry outside [-1, 1].", "Correct it."
        )
    symmetric = (matrix + matrix.T) / 2
    if max(2 * _distance(matrix, symmetric), np.abs(np.diag(matrix) - 1).max()) > _TOLERANCE:
        message = f"{name} is not symmetric with ones on its diagonal."
        raise failure("InvalidCorrelation", FILE, message, "Correct it.")
    try:
        values, axes = _low_rank_eigh(symmetric) or np.linalg.eigh(symmetric)
    except np.linalg.LinAlgError as error:
        message = f"{name} could not be decomposed: {error}."
        raise failure("SpectralDecompositionFailed", FILE, message, "Split the group.") from None
    kept = values > _ZERO_EIGENVALUE
    loadings = axes[:, kept] * np.sqrt(values[kept])
    return loadings / np.linalg.norm(loadings, axis=1, keepdims=True), axes[:, kept]


def _low_rank_eigh(matrix: Floats) -> tuple[Floats, Floats] | None:
    """The nonzero eigenpairs of a large symmetric matrix of low rank; None for any other.

    The rank of a season's fitted matrix is a few times the years of history, however many the
    entities. Then its products with a few random vectors span it (Halko et al., 2011).
    """
    if len(matrix) < 3 * _LOW_RANK:
        return None
    probes = np.random.default_rng(0).standard_normal((len(matrix), _LOW_RANK))
    span = np.linalg.qr(matrix @ probes)[0]
    inside = span.T @ matrix
    if _distance(span @ inside, matrix) > _ZERO_EIGENVALUE:
        return None
    values, axes = np.linalg.eigh(inside @ span)
    return values, span @ axes


def _distance(a: Floats, b: Floats) -> float:
    difference = a - b
    return float(max(difference.max(), -difference.min()))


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
        loadings, axes = _principal_components(group.matrix, name)
        factor = loadings @ axes.T
        if (shift := _distance(loadings @ loadings.T, group.matrix)) > 0.05:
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
