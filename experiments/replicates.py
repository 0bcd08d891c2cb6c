"""Run an experiment's parts once each, keeping what is finished across an interruption."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from omiczoo.io.atomic import whole_file


@dataclass(frozen=True)
class Options:
    """What an experiment's `run` is asked for."""

    out: Path
    quick: bool
    only: tuple[str, ...]
    replicates: int | None

    def count(self, full: int) -> int:
        return self.replicates or (1 if self.quick else full)

    def wants(self, part: str) -> bool:
        return not self.only or part in self.only


def once(path: Path, compute: Callable[[], Any]) -> Any:
    """Return the JSON at `path`, computing it first if it is not there."""
    if not path.exists():
        text = json.dumps(compute(), default=lambda value: value.tolist())
        path.parent.mkdir(parents=True, exist_ok=True)
        with whole_file(path) as file:
            file.write(text.encode())
    return json.loads(path.read_text())


def replicate(folder: Path, count: int, rows: Callable[[int], list[dict]]) -> pd.DataFrame:
    """Gather `rows(seed)` for the seeds 0 to `count` − 1."""
    return pd.DataFrame(
        {"replicate": seed, **row}
        for seed in tqdm(range(count), folder.name, disable=None, leave=False)
        for row in once(folder / f"{seed}.json", partial(rows, seed))
    )
