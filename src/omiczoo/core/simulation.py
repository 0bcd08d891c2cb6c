"""Simulated data with a known answer."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import pandas as pd

from omiczoo.core.model import Model
from omiczoo.io.atomic import replacing
from omiczoo.io.data import Matrix, Table
from omiczoo.io.screened import write_screened
from omiczoo.io.write import write_data, write_tsv
from omiczoo.results.folder import check_destination

D = TypeVar("D", bound=Matrix | Table)
M = TypeVar("M", bound=Model[Any, Any])


@dataclass(frozen=True)
class Simulation(Generic[D, M]):
    """Simulated `data`, the `truth` behind them, and a `model` whose settings suit them."""

    data: D
    truth: pd.DataFrame
    model: M

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the files that the model's command reads, and `truth.tsv`."""
        folder = Path(path).expanduser()
        check_destination(folder, force=force)
        with replacing(folder) as staging:
            write_tsv(self.truth.reset_index(), staging / "truth.tsv")
            write_input(self.data, self.model.name, staging)


def write_input(data: Matrix | Table, model: str, folder: Path) -> None:
    """Write the files that the model's command reads."""
    if isinstance(data, Table):
        write_tsv(data.cells, folder / "table.tsv")
    else:
        write_data(data, folder, "counts" if model in ("mbasic", "effects") else "expression")
        if data._screened:
            write_screened(data._screened, folder)
