"""From profiles to patterns: the residual covariance, and whitening by it. All on the host.

Most genes of a compendium share a few broad responses, such as to growth rate, each gene by an
amount of its own. Those dominate a plain correlation. They also dominate the differences between
genes that are otherwise alike, so whitening by the covariance of those differences discounts them.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from omiczoo.inference.csimm.neighbours import nearest_genes
from omiczoo.models.csimm.pattern.density import Patterns

Profiles = Float[np.ndarray, "genes conditions"]  # with NaN where one is missing
Square = Float[np.ndarray, "conditions conditions"]

_PARTNERS = 10  # the nearest genes, whose mean stands for a gene's module
_ROUNDS = 5
_NULLS = 8
_MOST_RESIDUALS = 2000
_TOLERANCE = 1e-9

# However many arrays there are, they count as at most this many independent ones. Real residuals
# are not normal, and at full weight each quirk of a few genes would earn a module.
_EFFECTIVE_AXES = 24
_MOST_EVIDENCE = 7.5  # for its module, in nats, from a gene that has the largest correlation
_GRADES = 3


def learn_whitening(profiles: Profiles) -> Square:
    """Σ^(−1/2), the symmetric root, which keeps each axis closest to its own condition.

    Σ is the covariance of the genes, unless they are clustered. It is then their covariance
    about the mean of their nearest neighbours, who are found again under each new Σ. As in Tyler's
    (1987) estimator, every residual counts equally whatever its size.
    """
    genes = z_scores(profiles)
    genes = genes[genes.any(1)]
    chosen = np.arange(0, len(genes), len(genes) // _MOST_RESIDUALS + 1)
    whitening = _inverse_root(genes[chosen])
    # Whitening brings out many small modules, but hides a few large ones among the noise.
    plain = np.eye(len(whitening)) - 1 / len(whitening)
    if len(genes) <= _PARTNERS or not any(_clustered(genes[chosen], x) for x in (plain, whitening)):
        return whitening
    # More neighbours are less alike by chance, but a small set has no modules that large.
    count = int(np.clip(len(genes) // 20, _PARTNERS, 2 * _PARTNERS))
    for _ in range(_ROUNDS):
        scaled = genes / np.linalg.norm(genes @ whitening, axis=1, keepdims=True)
        units = scaled @ whitening
        partners = nearest_genes(units, chosen, count + 1)[:, 1:]
        expected = units[partners].mean(1)
        slopes = (expected * units[chosen]).sum(1) / ((expected**2).sum(1) + _TOLERANCE)
        residuals = scaled[chosen] - slopes[:, None] * scaled[partners].mean(1)
        residuals /= np.linalg.norm(residuals @ whitening, axis=1, keepdims=True) + 1e-3
        whitening = _inverse_root(residuals)
    return whitening


def _inverse_root(rows: Profiles) -> Square:
    """Of their covariance, shrunk towards a sphere as if by one more row for each condition.

    A gene's baseline is free, so the result maps a constant to 0.
    """
    count, conditions = rows.shape
    variances, axes = np.linalg.eigh(rows.T @ rows)
    variances = variances / (variances.mean() + _TOLERANCE) + conditions / max(count, 1)
    centring = np.eye(conditions) - 1 / conditions
    return centring @ (axes / np.sqrt(variances)) @ axes.T @ centring


def _clustered(genes: Profiles, whitening: Square) -> bool:
    """Whether genes lie closer to their neighbours than normal data of the same covariance do.

    If not, neighbours are alike by chance, and whitening by their differences would invent modules.
    """

    def closeness(rows: np.ndarray) -> float:
        units = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        partners = nearest_genes(units, np.arange(len(units)), _PARTNERS + 1)[:, 1:]
        return (units * units[partners].mean(1)).sum(1).mean()

    whitened, generator = genes @ whitening, np.random.default_rng(0)
    root = np.linalg.qr(whitened, "r")
    shape = len(genes), len(root)
    nulls = [closeness(np.linalg.qr(generator.normal(size=shape))[0] @ root) for _ in range(_NULLS)]
    return bool(closeness(whitened) > np.mean(nulls) + 4 * np.std(nulls))


def to_patterns(
    profiles: Profiles,
    whitening: Square,
    context: Int[np.ndarray, " conditions"],
    dtype: Any = float,
) -> Patterns:
    """Whiten each gene, take out what its missing values could explain, and scale the rest."""
    centred, axes = z_scores(profiles), len(whitening)
    values, flat = centred @ whitening, np.count_nonzero(centred, axis=1) == 0
    missing, owners, directions = np.isnan(profiles) & ~flat[:, None], [], [np.zeros((0, axes))]
    for gene in np.flatnonzero(missing.any(1)):
        basis = np.linalg.qr(whitening[:, missing[gene]])[0].T
        values[gene] -= basis @ values[gene] @ basis
        owners += [gene] * len(basis)
        directions.append(basis)
    sizes = np.linalg.norm(values, axis=1) / np.sqrt(axes - missing.sum(1))
    effective = min(axes, _EFFECTIVE_AXES)
    largest = np.sqrt(-np.expm1(-2 * _MOST_EVIDENCE / effective))
    return Patterns._make(
        [
            (values / np.where(flat, 1, sizes)[:, None]).astype(dtype),
            np.eye(context.max() + 1, dtype=dtype)[context],
            np.array(owners, np.int32),
            np.concatenate(directions).astype(dtype),
            missing.sum(1).astype(dtype),
            flat,
            (largest * np.arange(1, _GRADES + 1) / _GRADES).astype(dtype),
            np.asarray(effective / axes, dtype),
        ]
    )


def z_scores(profiles: Profiles) -> Profiles:
    """Each gene about its mean, over its spread. It is 0 where missing, or if it never changes."""
    seen = ~np.isnan(profiles)
    values, count = np.where(seen, profiles, 0), np.maximum(seen.sum(1, keepdims=True), 1)
    values /= np.maximum(np.abs(values).max(1, keepdims=True), np.finfo(float).tiny)
    values = seen * (values - values.sum(1, keepdims=True) / count)
    spreads = np.sqrt((values**2).sum(1, keepdims=True) / count)
    return values / np.where(spreads > _TOLERANCE, spreads, np.inf)
