"""Passes over genes or loci: in blocks that fit the cache, and sharded over devices."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import to_host

B = TypeVar("B")
S = TypeVar("S")

_AXIS = "rows"
_SPLIT, _WHOLE = PartitionSpec(_AXIS), PartitionSpec()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows(Generic[B]):
    """Per-row arrays, cut into equal blocks. Each leaf is (blocks, ..., rows in a block).

    A kernel that reaches its data only through `sum`, `map` and `scan` runs unchanged on one
    device, on several, or on several machines.
    """

    blocks: B
    weight: Float[Array, "blocks rows"]  # 1 for a row of data, 0 for padding
    count: int = field(metadata={"static": True})
    mesh: Mesh | None = field(metadata={"static": True})

    def sum(self, statistics: Callable[[B, Array], S]) -> S:
        """Add up `statistics(block, weight)` over all blocks."""
        return self.scan(lambda block, weight, _: (statistics(block, weight), None))[0]

    def map(self, compute: Callable[[B], S]) -> S:
        """Stack `compute(block)`, whose leaves end in the row axis. `join` undoes the blocking."""
        return self.scan(lambda block, weight, _: (None, compute(block)))[1]

    def scan(
        self, visit: Callable[[B, Array, Any], tuple[Any, Any]], per_row: Any = None
    ) -> tuple[Any, Any]:
        """Sum and map at once: `visit(block, weight, per_row)` returns (to add, to stack).

        `per_row` holds blocked values that change during a fit, such as per-row parameters.
        """

        def local(*inputs: Any) -> tuple[Any, Any]:
            first = jax.tree.map(lambda leaf: leaf[0], inputs)
            if len(inputs[1]) == 1:
                total, output = visit(*first)
                return total, jax.tree.map(lambda leaf: leaf[None], output)

            def add(total: Any, block: Any) -> tuple[Any, Any]:
                part, output = visit(*block)
                return jax.tree.map(jnp.add, total, part), output

            zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(visit, *first)[0])
            return jax.lax.scan(add, zero, inputs)

        def sharded(*inputs: Any) -> tuple[Any, Any]:
            total, output = local(*inputs)
            return _over_devices(total), output

        if self.mesh is None:
            return local(self.blocks, self.weight, per_row)
        return jax.shard_map(
            sharded, mesh=self.mesh, in_specs=_SPLIT, out_specs=(_WHOLE, _SPLIT), check_vma=False
        )(self.blocks, self.weight, per_row)

    def join(self, blocked: S) -> S:
        """Turn (blocks, ..., rows in a block) leaves into NumPy arrays of (..., rows)."""

        def unblock(leaf: np.ndarray) -> np.ndarray:
            return np.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)[..., : self.count]

        return jax.tree.map(unblock, to_host(blocked))

    def join_at_first(self, blocked: Array, run: Run) -> Any:
        """`join` one large array, in a process that leads. The others get None."""
        if run.exchange is None:
            return self.join(blocked)
        shards = blocked.addressable_shards
        parts = run.exchange(lambda: {str(x.index[0].start): np.asarray(x.data) for x in shards})
        if not run.leads:
            return None
        return self.join(np.concatenate([parts[start] for start in sorted(parts, key=int)]))


def sum_groups(groups: tuple[Rows, ...], statistics: Callable[[Rows], S]) -> S:
    """Add up `statistics(rows)`, itself a sum over those rows, for groups of different layout."""

    def local(groups: tuple[Rows, ...]) -> S:
        parts = [statistics(replace(rows, mesh=None)) for rows in groups]
        return jax.tree.map(lambda first, *others: sum(others, first), *parts)

    if (mesh := groups[0].mesh) is None:
        return local(groups)
    return jax.shard_map(
        lambda groups: _over_devices(local(groups)),
        mesh=mesh,
        in_specs=_SPLIT,
        out_specs=_WHOLE,
        check_vma=False,
    )(groups)


def _over_devices(total: S) -> S:
    """A step must make just one such sum: processes may start two in different orders, and hang."""
    if not jax.tree.leaves(total):
        return total
    flat, unravel = ravel_pytree(total)
    return unravel(jax.lax.psum(flat, _AXIS))


def block_rows(arrays: B, run: Run, block_size: int) -> Rows[B]:
    """Place a pytree of NumPy arrays, each (..., rows), on the run's devices.

    Blocks hold at most `block_size` rows. Padding repeats the last row, so it is always finite.
    Floats take the run's precision. A process places only the blocks of its own devices.
    """
    count = jax.tree.leaves(arrays)[0].shape[-1]
    devices = len(run.devices)
    blocks = devices * -(-count // (block_size * devices))
    size = -(-count // blocks)
    position = np.arange(blocks * size).reshape(blocks, size)
    mesh = Mesh(np.array(run.devices), (_AXIS,)) if devices > 1 else None

    def place(shape: tuple[int, ...], cut: Callable[[np.ndarray], np.ndarray]) -> Array:
        if mesh is None:
            return jnp.asarray(cut(position))

        def shard(index: Any) -> np.ndarray:
            return cut(position[index[0]])

        return jax.make_array_from_callback(shape, NamedSharding(mesh, _SPLIT), shard)

    def place_leaf(leaf: np.ndarray) -> Array:
        dtype = run.dtype if np.issubdtype(leaf.dtype, np.floating) else leaf.dtype

        def cut(rows: np.ndarray) -> np.ndarray:
            chosen = np.take(leaf, rows, axis=-1, mode="clip")
            return np.ascontiguousarray(np.moveaxis(chosen, -2, 0), dtype)

        return place((blocks, *leaf.shape[:-1], size), cut)

    weight = place(position.shape, lambda rows: (rows < count).astype(run.dtype))
    return Rows(jax.tree.map(place_leaf, arrays), weight, count, mesh)
