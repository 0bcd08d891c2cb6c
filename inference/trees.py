"""Pytrees of arrays on the host."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar, get_type_hints

import jax
import numpy as np
from jax.experimental import multihost_utils

T = TypeVar("T")


def to_host(tree: T) -> T:
    """Copy a pytree into NumPy, gathering any part that other processes hold."""

    def copy(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            leaf = multihost_utils.process_allgather(leaf, tiled=True)
        return np.array(leaf)

    return jax.tree.map(copy, tree)


def stack(trees: Iterable[T]) -> T:
    """Join pytrees along a new first axis, on the host."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def take(tree: T, index: Any) -> T:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def flatten(value: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """Name the leaves of nested NamedTuples, so that they can be saved without pickle."""
    if hasattr(value, "_fields"):
        parts = (flatten(part, f"{prefix}.{name}") for name, part in value._asdict().items())
        return {name: array for part in parts for name, array in part.items()}
    return {} if value is None else {prefix: np.asarray(value)}


def rebuild(kind: Any, arrays: Mapping[str, np.ndarray], prefix: str = "") -> Any:
    """The inverse of `flatten`, given the outermost type."""
    if not hasattr(kind, "_fields"):
        return arrays.get(prefix)
    hints = get_type_hints(kind)
    return kind(*(rebuild(hints[name], arrays, f"{prefix}.{name}") for name in kind._fields))
