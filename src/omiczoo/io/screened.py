"""What a screen passes on with its genes, so that a later test can allow for their choice."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from omiczoo.io.checks import notify
from omiczoo.io.files import PathLike

FILE, ANNOTATION = "screen.npz", "annotation.tsv"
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
    tested: np.ndarray  # samples by the columns of the design that were tested
    adjusted: np.ndarray  # and by those that were adjusted for
    subject: np.ndarray | None  # numbered from 0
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
        tested=screened.tested,
        adjusted=screened.adjusted,
        subject=np.zeros(0, int) if screened.subject is None else screened.subject,
        centred=screened.centred,
    )


def beside_screened(matrix_path: PathLike, name: str) -> Path | None:
    path = Path(matrix_path).expanduser()
    ours = path.name in _BESIDE and (name == FILE or path.with_name("tests.tsv").is_file())
    return path.with_name(name) if ours and path.with_name(name).is_file() else None


def read_screened(matrix_path: PathLike) -> Screened | None:
    """The record that `omiczoo screen` left beside a matrix, if it did."""
    if (path := beside_screened(matrix_path, FILE)) is None:
        return None
    try:
        with np.load(path, allow_pickle=False) as arrays:
            words = json.loads(arrays["words"].tobytes())
            frame = pd.DataFrame(arrays["values"], words["ids"], words["samples"])
            rule, centred = Rule(*words["rule"]), bool(arrays["centred"])
            return Screened(frame, arrays["kept"], *_design(arrays), rule, centred)
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
        notify(f"{path} is damaged, so no test can allow for the screen. Run the screen again.")
        return None


def _design(arrays: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    if "group" in arrays:  # formats 1 and 2 number each sample's condition and block
        group, block = (np.eye(arrays[name].max() + 1)[arrays[name]] for name in ("group", "block"))
        return group, block, None
    return (
        arrays["tested"],
        arrays["adjusted"],
        arrays["subject"] if arrays["subject"].size else None,
    )
