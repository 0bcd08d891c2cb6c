"""What a screen passes on with its genes, so that a later test can allow for their choice."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from omiczoo.io.checks import notify
from omiczoo.io.files import PathLike

FILE = "screen.npz"
_BESIDE = ("expression.tsv", "expression.tsv.gz")


class Rule(NamedTuple):
    """The settings of `screen` that decide which genes it keeps."""

    test: str
    fdr: float
    min_variance: float
    top: int | None


@dataclass(frozen=True, eq=False)
class Screened:
    candidates: pd.DataFrame  # every gene that could have been kept, on the log scale
    kept: np.ndarray  # which of them were
    group: np.ndarray  # each sample's condition, numbered from 0
    block: np.ndarray  # and its block
    rule: Rule
    centred: bool


def write_screened(screened: Screened, folder: Path) -> None:
    frame = screened.candidates
    words = {"ids": list(frame.index), "samples": list(frame.columns), "rule": screened.rule}
    np.savez(
        folder / FILE,
        words=np.frombuffer(json.dumps(words).encode(), np.uint8),
        values=frame.to_numpy(),
        kept=screened.kept,
        group=screened.group,
        block=screened.block,
        centred=screened.centred,
    )


def read_screened(matrix_path: PathLike) -> Screened | None:
    """The record that `omiczoo screen` left beside a matrix, if it did."""
    path = Path(matrix_path).expanduser()
    if path.name not in _BESIDE or not (path := path.with_name(FILE)).is_file():
        return None
    try:
        with np.load(path, allow_pickle=False) as arrays:
            words = json.loads(arrays["words"].tobytes())
            frame = pd.DataFrame(arrays["values"], words["ids"], words["samples"])
            parts = arrays["kept"], arrays["group"], arrays["block"]
            return Screened(frame, *parts, Rule(*words["rule"]), bool(arrays["centred"]))
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
        notify(f"{path} is damaged, so no test can allow for the screen. Run the screen again.")
        return None
