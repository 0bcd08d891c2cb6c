"""Draws from a recursive model, and recursive models with known terms."""

import math

import numpy as np
from scipy.special import logsumexp

from omiczoo.models.loglinear.contrasts import along_each_axis, by_term, contrasts
from omiczoo.models.loglinear.rows import Rows, Term
from omiczoo.models.loglinear.wide.density import Conditional, Recursive


def from_decomposable(levels: tuple[int, ...], blocks: dict[Term, np.ndarray]) -> Recursive:
    """Rewrite a hierarchical model in which each factor's earlier neighbours make a term.

    The factors are summed out from the last. Each sum is a function of those neighbours, and so
    adds to their terms.
    """
    blocks, conditionals = dict(blocks), []
    for factor in reversed(range(len(levels))):
        own = Conditional(factor, {term: blocks[term] for term in blocks if term[-1] == factor})
        conditionals.append(own)
        if parents := max(own.coefficients, key=len)[:-1]:
            shape = [levels[parent] for parent in parents]
            codes = np.zeros((len(levels), math.prod(shape)), int)
            codes[list(parents)] = np.indices(shape).reshape(len(shape), -1)
            sums = logsumexp(own.logits(codes), axis=1).reshape(shape)
            expansion = along_each_axis(sums, [contrasts(size).T / size for size in shape])
            for term, share in by_term(parents, expansion):
                blocks[term] = blocks.get(term, 0) + share
            del blocks[()]
    return Recursive(levels, conditionals[::-1])


def draw_rows(model: Recursive, total: int, generator: np.random.Generator) -> Rows:
    """Split the observations by each factor in turn, so that equal rows stay together."""
    codes, counts = np.zeros((len(model.levels), 1), np.int16), np.array([total])
    for conditional in model.conditionals:
        p = np.exp(conditional.log_probabilities(codes))
        # NumPy gives what rounding leaves over to the last level, which may be impossible.
        rank = np.argsort(p, axis=1)
        split = generator.multinomial(counts, np.take_along_axis(p, rank, axis=1))
        row, place = np.nonzero(split)
        codes, counts = codes.take(row, axis=1), split[row, place]
        codes[conditional.factor] = rank[row, place]
    return Rows(codes, counts, model.levels)
