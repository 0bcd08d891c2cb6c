"""Hierarchical models: those that hold every part of each of their terms."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float, Int

from omiczoo.models.loglinear.full.design import Terms

# Enough to list all 7,580 hierarchical models of five factors.
_POPULATION = 8192
_SWEEPS = 2
_RARE = 0.02  # a share that the sample cannot measure to within a few percent


def members(code: int, factors: int) -> list[int]:
    """The positions of a term's factors."""
    return [factor for factor in range(factors) if code >> (factors - 1 - factor) & 1]


def closure(codes: Int[np.ndarray, " term"], factors: int) -> Bool[np.ndarray, " code"]:
    """Mark the terms of the smallest hierarchical model that holds `codes`."""
    held = np.zeros(2**factors, bool)
    held[codes] = True
    for factor in range(factors):
        halves = held.reshape(2**factor, 2, -1)
        halves[:, 0] |= halves[:, 1]
    held[0] = False
    return held


def generators(codes: Int[np.ndarray, " term"], factors: int) -> Int[np.ndarray, " generator"]:
    """The terms that are part of no other, largest first."""
    held = closure(codes, factors)
    maximal = held.copy()
    for factor in range(factors):
        maximal.reshape(2**factor, 2, -1)[:, 0] &= ~held.reshape(2**factor, 2, -1)[:, 1]
    found = np.flatnonzero(maximal)
    return found[np.lexsort((found, np.bitwise_count(found)))[::-1]]


def log_order_prior(
    terms: Terms, hierarchical: bool, generator: np.random.Generator, wanted: Iterable[int] = ()
) -> Float[np.ndarray, " order"]:
    """The log of the share of all models, or of hierarchical ones, with each highest order.

    A sample of hierarchical models may miss a rare order. Those `wanted` get a count of their own.
    """
    if hierarchical:
        at_most = count_models(terms, generator)[0]
    else:
        at_most = np.log(2) * np.cumsum(np.bincount(terms.orders))
    gains = np.diff(at_most, prepend=-np.inf)
    with np.errstate(divide="ignore"):
        exactly = at_most + np.log(-np.expm1(-gains))
    for order in wanted:
        if gains[order] < _RARE:
            exactly[order] = _log_count_reaching(Terms(terms.design, order), generator)
    return exactly - np.logaddexp.reduce(exactly)


def _log_count_reaching(terms: Terms, generator: np.random.Generator) -> float:
    """Count the hierarchical models with a term of the top order, from those with one such term."""
    top = terms.orders == terms.max_order
    held = closure(terms.codes[-1:], len(terms.design.levels))[terms.codes]
    log_counts, models = count_models(terms, generator, held)
    # By symmetry any top term would do, and a model with j of them is counted j times.
    return log_counts[-1] + np.log(np.mean(top.sum() / models[:, top].sum(axis=1)))


def count_models(
    terms: Terms, generator: np.random.Generator, held: Bool[np.ndarray, " term"] | None = None
) -> tuple[Float[np.ndarray, " order"], Bool[np.ndarray, "model term"]]:
    """Count the hierarchical models, or those that contain the model `held`, and sample them.

    Terms are admitted one at a time. Each splits the models that hold all its parts in two, so
    the count grows by their share. This is exact until the models outnumber `_POPULATION`. From
    then on a uniform sample stands for them.

    Returns:
        The log of the count once the terms of order 0, 1, ... are admitted, and the sample.
    """
    held = np.zeros(len(terms), bool) if held is None else held
    # The extra row stands for a part that does not exist, which is never lacking.
    models = np.append(held, True)[:, None]
    log_counts, free = np.zeros(terms.max_order + 1), np.flatnonzero(~held)
    for admitted, term in enumerate(free, 1):
        size = models.shape[1]
        split = np.flatnonzero(models[terms.below[:, term]].all(axis=0))
        log_counts[terms.orders[term] :] += np.log1p(len(split) / size)
        kept = generator.permutation(size + len(split))[:_POPULATION]
        models = models.take(np.concatenate([np.arange(size), split])[kept], axis=1)
        models[term] = kept >= size
        if size + len(split) > _POPULATION:
            models = _gibbs_sweeps(models, terms, free[:admitted], generator)
    return log_counts, models[:-1].T


def _gibbs_sweeps(
    models: np.ndarray, terms: Terms, free: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Gibbs sweeps over the `free` terms, so that the copies of a model drift apart."""
    bits = np.packbits(models, axis=1).view(np.uint64)  # 64 models to an operation
    orders = terms.orders[free]
    for order in np.tile(np.unique(orders), _SWEEPS):
        # Given the other orders, the terms of one order are independent.
        layer = free[orders == order]
        above = terms.above[:, layer]
        allowed = np.bitwise_and.reduce(bits[terms.below[:, layer]])
        needed = np.bitwise_or.reduce(bits[above], where=(above < len(terms))[..., None])
        bits[layer] = needed | allowed & generator.integers(2**64, size=needed.shape, dtype="u8")
    return np.unpackbits(bits.view(np.uint8), axis=1).view(bool)
