"""Pass arrays between a job's processes through files, so that each loads only what it uses."""

from collections.abc import Callable, Mapping
from itertools import count
from pathlib import Path

import jax
import numpy as np

from omiczoo.inference.hosts import share, together


class FolderExchange:
    """Every process must make the same calls in the same order, with the same folder."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._turns = folder, count()

    def __call__(self, offer: Callable[[], Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
        turn = next(self._turns)
        with together():
            mine = offer()
            self._folder.mkdir(exist_ok=True)
            for name, array in mine.items():
                # NumPy would copy an array in any other order whole, to take a few rows of it.
                np.save(self._folder / f"{turn}-{name}.npy", np.asarray(array, order="C"))
        # A network file system may list a folder from its cache, so the names travel apart.
        offers = share({jax.process_index(): np.array(list(mine), str)})
        return {
            name: np.asarray(np.load(self._folder / f"{turn}-{name}.npy", mmap_mode="r"))
            for names in offers.values()
            for name in names.tolist()
        }
