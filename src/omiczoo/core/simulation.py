"""Simulated data with a known answer."""

import os
from dataclasses import dataclass
from importlib import import_module
from inspect import signature
from pathlib import Path
from typing import Any

import pandas as pd

from omiczoo.core.model import Model
from omiczoo.core.zoo import MODELS
from omiczoo.execution.resources import check_seed
from omiczoo.io.atomic import replacing
from omiczoo.io.data import Matrix, Table
from omiczoo.io.write import write_data, write_tsv
from omiczoo.results.folder import check_destination
from omiczoo.validation.errors import InputError, listing


@dataclass(frozen=True)
class Simulation:
    """Simulated `data`, the `truth` behind them, and a `model` whose settings suit them."""

    data: Matrix | Table
    truth: pd.DataFrame
    model: Model[Any, Any]

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the files that the model's command reads, and `truth.tsv`."""

        folder, data = Path(path).expanduser(), self.data
        check_destination(folder, force=force)
        with replacing(folder) as staging:
            write_tsv(self.truth.reset_index(), staging / "truth.tsv")
            if isinstance(data, Table):
                write_tsv(data.cells, staging / "table.tsv")
            else:
                write_data(data, staging, "counts" if self.model.name == "mbasic" else "expression")


def simulate(model: str, *, seed: int = 0, **options: Any) -> Simulation:
    """Draw a small data set from one of the models. Each model's page lists its `options`."""
    if model not in MODELS:
        raise InputError(f"There is no model {model!r}. Choose from {listing(MODELS)}.")

    draw = import_module(f"omiczoo.{model}.simulate").simulate
    known = [name for name in signature(draw).parameters if name != "seed"]
    if unknown := [name for name in options if name not in known]:
        raise InputError(
            f"The {model} simulator has no option {listing(unknown)}. It has {listing(known, 20)}."
        )
    return draw(seed=check_seed(seed), **options)
