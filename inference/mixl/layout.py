"""Genes as the E-step reads them: grouped by how many values they lack, and cut into blocks."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from omiczoo.inference.mixl.form import Form, Groups
from omiczoo.inference.rows import Rows, block_rows
from omiczoo.inference.runtime import Run

_BLOCK_VALUES = 2**15  # of features in a block, so that both products find them in the cache
_LANE_LEAVES = 512  # a generous count of leaves in all the starts of a batch


class Gapped(NamedTuple):
    """What both forms' blocks hold of genes that lack some values."""

    values: Float[Any, "terms genes"]  # (1, z), with 0 for a missing value
    missing: Int[Any, "gaps genes"]  # positions in `values`; 0 fills a spare slot
    share: Float[Any, " genes"]  # 1 / the number of genes identical to this one


def group_genes(
    values: Float[np.ndarray, "genes conditions"],
    unknown: Bool[np.ndarray, "genes conditions"],
    complete: Callable[[Float[np.ndarray, "features genes"], np.ndarray], Any],
    gapped: Callable[[Gapped, np.ndarray], Any],
) -> tuple[Groups, Int[np.ndarray, " genes"]]:
    """Group genes by about how many values they lack, since the work grows with its cube.

    The E-step integrates out the `unknown` values. `complete` and `gapped` make a form's group
    of the genes with the given indices. The features are the distinct products in (1, z)(1, z)′,
    and then the share. Also returns the genes in the order in which the groups hold them.
    """
    terms = np.vstack([np.ones(len(values)), np.nan_to_num(values.T)])
    lacking = np.isnan(values).sum(axis=1)
    _, profile, copies = np.unique(
        np.nan_to_num(values, nan=np.inf), axis=0, return_inverse=True, return_counts=True
    )
    share = 1 / copies[profile]
    room = np.where(lacking, 2 ** np.ceil(np.log2(np.maximum(lacking, 2))), 0)
    room = np.minimum(room, values.shape[1]).astype(int)
    groups: Groups = {}
    for gaps in np.unique(room).tolist():
        genes = np.flatnonzero(room == gaps)
        chosen = terms[:, genes]
        if gaps == 0:
            first, second = np.triu_indices(len(terms))
            groups[gaps] = complete(
                np.vstack([chosen[first] * chosen[second], share[genes]]), genes
            )
        else:
            slots = np.argsort(~unknown[genes].T, axis=0, kind="stable")[:gaps]
            missing = np.where(np.arange(gaps)[:, None] < unknown[genes].sum(axis=1), slots + 1, 0)
            groups[gaps] = gapped(Gapped(chosen, missing.astype(np.int32), share[genes]), genes)
    return groups, np.argsort(room, kind="stable")


def place(groups: Groups, form: Form, run: Run) -> tuple[Rows, ...]:
    """Put the groups on the devices. Only a process that leads need have them."""
    placed = []
    for gaps in run.from_first(np.ndarray, lambda: np.array(list(groups))).tolist():
        kind: Any = form.gapped if gaps else form.complete
        group: Any = run.from_first(kind, partial(groups.get, gaps))
        size = max(4096 // gaps**2, 16) if gaps else max(_BLOCK_VALUES // len(group.features), 1024)
        terms = len(group.genes.values) * (gaps + 4) if gaps else len(group.features)
        rows = block_rows(group, run, run.plan.block(size, 8 * _LANE_LEAVES * terms))
        # A second copy pays only while both stay in a CPU's cache.
        cached = not (gaps or rows.count > size or run.plan.batched)
        placed.append(form.for_cache(rows) if cached else rows)
    return tuple(placed)
