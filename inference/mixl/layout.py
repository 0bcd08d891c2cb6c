"""Genes as the E-step reads them: grouped by how many values they lack, and cut into blocks."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from omiczoo.inference.rows import Rows, block_rows
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import take

_BLOCK_VALUES = 2**15  # of features in a block, so that both products find them in the cache
_LANE_LEAVES = 512  # a generous count of leaves in all the starts of a batch
_VECTOR = 8  # values in a register


class Complete(NamedTuple):
    # The distinct products in (1, z)(1, z)′, then 1 / the number of genes identical to this one.
    features: Float[Any, "features genes"]
    by_gene: Float[Any, "genes padded"] = None  # the same, laid out for the second product
    background: Float[Any, " genes"] = None  # its log-density, if there is a background
    dimensions: Int[Any, " genes"] = None  # if the genes are patterns


class Gapped(NamedTuple):
    values: Float[Any, "terms genes"]  # (1, z), with 0 for a missing value
    missing: Int[Any, "gaps genes"]  # positions in `values`; 0 fills a spare slot
    share: Float[Any, " genes"]  # 1 / the number of genes identical to this one
    background: Float[Any, " genes"] = None
    dimensions: Int[Any, " genes"] = None
    floating: Float[Any, " genes"] = None  # 1 for a pattern without the first condition, its origin


Groups = dict[int, Complete | Gapped]  # by the most values that a gene in the group may lack


def group_genes(
    values: Float[np.ndarray, "genes conditions"],
    background: Float[np.ndarray, " genes"] | None = None,
    dimensions: Int[np.ndarray, " genes"] | None = None,
) -> tuple[Groups, Int[np.ndarray, " genes"]]:
    """Group genes by about how many values they lack, since the work grows with its cube.

    Also returns the genes in the order in which the groups hold them.
    """
    terms = np.vstack([np.ones(len(values)), np.nan_to_num(values.T)])
    absent = np.isnan(values.T)
    lacking = absent.sum(axis=0)
    _, profile, copies = np.unique(
        np.nan_to_num(values, nan=np.inf), axis=0, return_inverse=True, return_counts=True
    )
    share = 1 / copies[profile]
    room = np.where(lacking, 2 ** np.ceil(np.log2(np.maximum(lacking, 2))), 0)
    room = np.minimum(room, values.shape[1]).astype(int)
    floating = None
    if dimensions is not None:
        dimensions, floating = dimensions.astype(np.int32), absent[0].astype(float)
        absent[0] = False
        lacking = absent.sum(axis=0)
    groups: Groups = {}
    for gaps in np.unique(room).tolist():
        genes = np.flatnonzero(room == gaps)
        chosen, extras = terms[:, genes], take((background, dimensions, floating), genes)
        if gaps == 0:
            first, second = np.triu_indices(len(terms))
            features = np.vstack([chosen[first] * chosen[second], share[genes]])
            groups[gaps] = Complete(features, None, *extras[:2])
        else:
            slots = np.argsort(~absent[:, genes], axis=0, kind="stable")[:gaps]
            missing = np.where(np.arange(gaps)[:, None] < lacking[genes], slots + 1, 0)
            groups[gaps] = Gapped(chosen, missing.astype(np.int32), share[genes], *extras)
    return groups, np.argsort(room, kind="stable")


def place(groups: Groups, run: Run) -> tuple[Rows, ...]:
    """Put the groups on the devices. Only a process that leads need have them."""
    placed = []
    for gaps in run.from_first(np.ndarray, lambda: np.array(list(groups))).tolist():
        kind: Any = Gapped if gaps else Complete
        group: Any = run.from_first(kind, partial(groups.get, gaps))
        size = max(4096 // gaps**2, 16) if gaps else max(_BLOCK_VALUES // len(group.features), 1024)
        terms = len(group.values) * (gaps + 4) if gaps else len(group.features)
        rows = block_rows(group, run, run.plan.block(size, 8 * _LANE_LEAVES * terms))
        # A second copy pays only while both stay in a CPU's cache.
        twice = not (gaps or rows.count > size or run.plan.batched) and group.dimensions is None
        placed.append(_with_transpose(rows) if twice else rows)
    return tuple(placed)


@jax.jit
def _with_transpose(rows: Rows[Complete]) -> Rows[Complete]:
    """A product that must transpose and pad the features itself takes twice as long."""

    def transpose(block: Complete) -> Complete:
        spare = -len(block.features) % _VECTOR
        return block._replace(by_gene=jnp.pad(block.features.T, ((0, 0), (0, spare))))

    return replace(rows, blocks=rows.map(transpose))
