"""Stochastic structural EM (Friedman 1998): fill in missing levels, search, and repeat."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from omiczoo.inference.loglinear.ordering import PRIOR_COUNT, Network, find_network
from omiczoo.models.loglinear.rows import MISSING, Rows, Term, Zero
from omiczoo.models.loglinear.wide.zeros import allowed_levels

_ROUNDS = 3
_SWEEPS = 6
_COPIES = 16  # the most fillings of one incomplete cell


class Completed(NamedTuple):
    rows: Rows
    known: Bool[np.ndarray, "factor row"]  # False where a level was filled in
    network: Network


def complete(
    rows: Rows, zeros: Sequence[Zero], generator: np.random.Generator, hints: Iterable[Term] = ()
) -> Completed:
    """Find a network, and with it a draw of any missing levels."""
    if (rows.codes != MISSING).all():
        return Completed(rows, rows.codes != MISSING, find_network(rows, generator, hints))
    rows = _copied(rows)
    known = rows.codes != MISSING
    for factor, codes in enumerate(rows.codes):
        shares = rows.margin(factor) + 1e-9
        codes[~known[factor]] = generator.choice(
            len(shares), np.sum(~known[factor]), p=shares / shares.sum()
        )
    for _ in range(_ROUNDS):
        network = find_network(rows, generator, hints)
        for _ in range(_SWEEPS):
            _gibbs_sweep(rows, known, network.parents, zeros, generator)
    possible = np.ones(len(rows.counts), bool)
    for zero in zeros:
        possible &= np.any([rows.codes[factor] != level for factor, level in zero.items()], axis=0)
    return Completed(rows.take(possible), known[:, possible], network)


def _copied(rows: Rows) -> Rows:
    """Share out each incomplete cell's count, so that its observations can be filled apart."""
    copies = np.where((rows.codes == MISSING).any(axis=0), np.minimum(rows.counts, _COPIES), 1)
    source = np.repeat(np.arange(len(copies)), copies)
    number = np.arange(len(source)) - (np.cumsum(copies) - copies)[source]
    return rows.take(source)._replace(counts=(rows.counts[source] + number) // copies[source])


def _gibbs_sweep(
    rows: Rows,
    known: np.ndarray,
    parents: list[Term],
    zeros: Sequence[Zero],
    generator: np.random.Generator,
) -> None:
    """Draw each missing level given the rest of its row, in place."""
    tables = [_log_table(rows, (*own, child)) for child, own in enumerate(parents)]
    for factor in np.flatnonzero(~known.all(axis=1)).tolist():
        gaps, size = ~known[factor], rows.levels[factor]
        codes = rows.codes[:, gaps]
        allowed = allowed_levels(codes, factor, size, [zero for zero in zeros if factor in zero])
        logs = np.where(allowed, generator.gumbel(size=allowed.shape), -np.inf)
        for child, table in enumerate(tables):
            if factor in (family := (*parents[child], child)):
                logs += table[
                    tuple(np.arange(size) if f == factor else codes[f, :, None] for f in family)
                ]
        rows.codes[factor, gaps] = logs.argmax(axis=1)


def _log_table(rows: Rows, family: Term) -> np.ndarray:
    """The posterior mean of the last factor's probabilities, given the others."""
    shape = [rows.levels[factor] for factor in family]
    cells = np.ravel_multi_index(rows.codes[list(family)], shape)
    counts = np.bincount(cells, rows.counts, np.prod(shape)).reshape(shape) + PRIOR_COUNT / np.prod(
        shape
    )
    return np.log(counts / counts.sum(axis=-1, keepdims=True))
