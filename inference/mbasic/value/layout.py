"""The data as the kernels read them: transformed once, and cut into blocks."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from omiczoo.inference.mbasic.observations import BLOCK, Observations
from omiczoo.inference.rows import Rows, block_rows
from omiczoo.inference.runtime import Run
from omiczoo.models.mbasic.cells import Cells, Design
from omiczoo.models.mbasic.emission import Emission
from omiczoo.models.mbasic.families import Binomial, LogNormal, Observed

# While all of its threads are busy, XLA's CPU runtime keeps some memory for every block until the
# call ends. From this many units on, calls are therefore short and run one at a time.
MANY_UNITS = 200_000
_SMALLEST_TABLE = 512


class Block(NamedTuple):
    """Some units: their cells, or for a tabulated family each cell's place in the table."""

    cells: Cells | None
    codes: Int[Any, "samples units"]
    measured: Bool[Array, "conditions units"]
    log_base: Float[Array, " units"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sweep:
    at_once: bool  # whether all conditions go in one operation, rather than in turn


class Data(NamedTuple):
    rows: Rows[Block]
    table: Any  # each sample's distinct Cells, if the family is tabulated
    condition: Int[Array, " samples"]
    sweep: Sweep
    limits: Float[Any, "2 parameters samples components"] = None  # only EM needs them


class _Tabulated(NamedTuple):
    codes: Int[np.ndarray, "samples units"]
    table: Cells


def is_tabulated(emission: Emission) -> bool:
    """Without a closed form, the M-step works on histograms, which are short as counts repeat."""
    return not isinstance(emission.family, LogNormal | Binomial | Observed)


def bytes_per_unit(conditions: int, clusters: int) -> int:
    """The temporaries of an E-step that takes all conditions at once, nodes included."""
    return 24 * conditions * (clusters + 36)


def place(emission: Emission, observations: Observations, clusters: int, run: Run) -> Data:
    codes, table = None, None
    size = run.plan.block(BLOCK, bytes_per_unit(observations.conditions, clusters))
    if is_tabulated(emission):
        codes, table = run.from_first(_Tabulated, partial(_tabulate, observations.cells))
        # Every block adds to a whole histogram, which must not outweigh the block.
        size = max(size, table.value.shape[1] // 2)
    # Raw cells travel in single precision if they have it, and are widened a block at a time.
    compact = all(leaf.dtype == np.float32 for leaf in jax.tree.leaves(observations.cells))
    transport = replace(run, precision="float32") if compact else run
    rows = block_rows((observations.cells, codes), transport, size)
    table, design = run.cast((table, observations.design))
    return _transform(
        emission, observations.conditions, rows, table, design, Sweep(run.plan.batched)
    )


def _tabulate(cells: Cells) -> _Tabulated:
    shape = cells.value.shape
    cells = jax.tree.map(lambda array: np.broadcast_to(array, shape), cells)
    codes, examples = np.empty(shape, np.int32), []
    for sample in range(shape[0]):
        key, *others = (array[sample] for array in jax.tree.leaves(cells))
        for other in others:
            found, code = np.unique(other, return_inverse=True)
            key = np.unique(key, return_inverse=True)[1] * len(found) + code
        found, codes[sample] = np.unique(key, return_inverse=True)
        examples.append(np.empty(len(found), int))
        examples[-1][codes[sample]] = np.arange(shape[1])
    # Round the length up, so that similar data share compiled code.
    longest = max(_SMALLEST_TABLE, 1 << (max(map(len, examples)) - 1).bit_length())

    def distinct(array: np.ndarray) -> np.ndarray:
        table = np.full((shape[0], min(longest, shape[1])), np.nan)
        for row, values, chosen in zip(table, array, examples, strict=True):
            row[: len(chosen)] = values[chosen]
        return table

    return _Tabulated(codes, jax.tree.map(distinct, cells))


@partial(jax.jit, static_argnums=(0, 1))
def _transform(
    emission: Emission,
    conditions: int,
    rows: Rows[Any],
    table: Cells | None,
    design: Design,
    sweep: Sweep,
) -> Data:
    def convert(block: tuple[Cells, Array | None]) -> Block:
        raw = jax.tree.map(lambda leaf: leaf.astype(float), block[0])
        cells, codes = emission.transform(raw, design), block[1]
        replicates = jax.ops.segment_sum(jnp.int32(cells.present), design.condition, conditions)
        kept = cells if codes is None else None
        return Block(kept, codes, replicates > 0, emission.log_base(cells))

    table = None if table is None else emission.transform(table, design)
    rows = replace(rows, blocks=rows.map(convert), weight=rows.weight.astype(float))
    return Data(rows, table, design.condition, sweep)
