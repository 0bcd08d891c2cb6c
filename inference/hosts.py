"""What processes on several machines do together, under `jax.distributed`."""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils


class AnotherStopped(Exception):
    """Another process of the job failed, and has said why."""


@contextmanager
def together() -> Iterator[None]:
    """Wait until every process has finished the block. If one fails in it, all do."""
    try:
        yield
    except Exception:
        _everywhere(False)
        raise
    if not _everywhere(True):
        raise AnotherStopped


def _everywhere(fine: bool) -> bool:
    if jax.process_count() == 1:
        return fine
    return bool(multihost_utils.process_allgather(np.asarray(fine)).all())


def share(results: Mapping[int, Any]) -> dict[int, Any]:
    """Give every process all numbered results: pytrees of one structure, in any shapes."""
    structure: Any = jax.tree.structure(next(iter(results.values())))
    buffer = io.BytesIO()
    arrays = {
        f"{number}.{index}": leaf
        for number, tree in results.items()
        for index, leaf in enumerate(jax.tree.leaves(tree))
    }
    np.savez(buffer, **arrays)
    mine = np.frombuffer(buffer.getvalue(), np.uint8)
    sizes = multihost_utils.process_allgather(np.asarray(len(mine)))
    everyone = multihost_utils.process_allgather(np.pad(mine, (0, sizes.max() - len(mine))))
    for size, packed in zip(sizes, everyone, strict=True):
        arrays.update(np.load(io.BytesIO(packed[:size].tobytes()), allow_pickle=False))
    return {
        number: structure.unflatten(arrays[f"{number}.{i}"] for i in range(structure.num_leaves))
        for number in {int(name.partition(".")[0]) for name in arrays}
    }
