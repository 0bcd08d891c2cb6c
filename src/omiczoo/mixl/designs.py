"""Design matrices, the paper's and the user's, with what each coefficient means in words."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from omiczoo.io.checks import require_distinct
from omiczoo.models.mixl.structure import Design
from omiczoo.validation.errors import InputError, listing

DESIGNS = ("I", "II", "III", "identity")


class OwnDesign(NamedTuple):
    """A user's matrix, in a form that JSON can hold. Without `rows`, they go by position."""

    rows: tuple[str, ...]
    columns: tuple[str, ...]
    values: tuple[tuple[float, ...], ...]


class Terms(NamedTuple):
    design: Design
    names: list[str]
    meanings: list[str]  # what it says about a cluster that the coefficient is not zero


def freeze_design(design: Any) -> OwnDesign:
    """Accept a DataFrame or anything like a 2-d array."""
    if isinstance(design, OwnDesign):
        return design
    try:
        frame = pd.DataFrame(design).astype(float)
    except (TypeError, ValueError):
        frame = pd.DataFrame()
    if frame.empty or not np.isfinite(frame.to_numpy()).all():
        raise InputError(
            f"design must be one of {listing(DESIGNS)}, or a matrix of numbers with a row for "
            "each condition and a column for each coefficient."
        )
    rows = () if isinstance(frame.index, pd.RangeIndex) else tuple(map(str, frame.index))
    numbered = isinstance(frame.columns, pd.RangeIndex)
    columns = tuple(f"b{n}" if numbered else str(name) for n, name in enumerate(frame.columns, 1))
    require_distinct(rows, "The design", "row")
    require_distinct(columns, "The design", "column")
    return OwnDesign(rows, columns, tuple(map(tuple, frame.to_numpy().tolist())))


def make_terms(
    design: str | OwnDesign, sheet: pd.DataFrame, time: str | None, shared: str | None = None
) -> Terms:
    """`sheet` is what `name_conditions` returned, `time` the name of the time factor, and
    `shared` the time whose samples serve every level.
    """
    conditions = sheet.drop_duplicates("condition").set_index("condition")
    level = pd.factorize(conditions["level"])[0]
    if isinstance(design, OwnDesign):
        return _own_terms(design, _match_rows(design, sheet), level)
    cells = list(zip(conditions["level"], conditions["time"], strict=True))
    contrasts, names, meanings = zip(*_contrasts(design, cells, time, shared), strict=True)
    for contrast, (name, when) in zip(contrasts, cells, strict=True):
        if not set(contrast) <= set(cells):
            raise InputError(
                f"Design {design} compares {name!r} with the first level, {cells[0][0]!r}, "
                f"which has no sample at {time} {when}. Put a level that has every time first with "
                "--level-order, name a start that serves all levels with --shared-time, or use the "
                "design 'identity'."
            )
    require_distinct(names, "The design", "coefficient")
    matrix = np.linalg.inv([[contrast.get(cell, 0) for cell in cells] for contrast in contrasts])
    return Terms(Design(matrix.round() + 0.0, level, level >= 0), list(names), list(meanings))


def for_patterns(terms: Terms, first: str) -> Terms:
    """A pattern is 0 in the `first` condition, so the coefficient that sets it there goes."""
    design = terms.design
    origin = design.usable & (design.matrix[0] != 0)
    if origin.sum() > 1:
        raise InputError(
            f"Patterns are measured from {first!r}, so only one column of the design may move it, "
            f"not {listing(np.array(terms.names)[origin].tolist())}. Make the others 0 in that row."
        )
    meanings = [
        text.replace("differs from zero", f"differs from {first}") for text in terms.meanings
    ]
    return Terms(design._replace(usable=design.usable & ~origin), terms.names, meanings)


def _contrasts(
    design: str, cells: list[tuple[str, str]], time: str | None, shared: str | None
) -> Iterator[tuple[dict[tuple[str, str], int], str, str]]:
    """Each coefficient as a contrast of conditions, which is a row of W⁻¹, with its words."""
    first, unit = cells[0][0], f"{time} " if time else ""
    for index, (level, now) in enumerate(cells):
        subject, at = level or "the mean", f" at {unit}{now}" if now else ""
        earlier, before = cells[index - 1]
        if level != earlier and level != first and cells[0][1] == shared:
            earlier, before = level, cells[0][1]
        stepped = design in ("II", "III") and index > 0 and earlier == level
        compared = level != first and design != "identity" and not (stepped and design == "III")
        contrast = {(level, now): 1} | ({(level, before): -1} if stepped else {})
        if compared:
            contrast |= {(first, when): -sign for (_, when), sign in contrast.items()}
        if stepped and level != first and before == shared:  # the step is from the first level
            contrast[cells[0]] = contrast.get(cells[0], 0) + contrast.pop((level, before))
        if stepped:
            how = f"differently from {first} " if compared else ""
            meaning = f"{subject} changes {how}between {unit}{before} and {unit}{now}"
        else:
            meaning = f"{subject} differs from {first if compared else 'zero'}{at}"
        who, when = f"{level}-{first}" if compared else level, f"{before}>{now}" if stepped else now
        yield contrast, ":".join(filter(None, [who, when])), meaning


def _match_rows(design: OwnDesign, sheet: pd.DataFrame) -> np.ndarray:
    """The user's matrix, with a row for each condition. Rows may name conditions or samples."""
    conditions = pd.Index(sheet["condition"].unique())
    frame = pd.DataFrame(design.values, index=design.rows or None)
    if not design.rows and len(frame) == len(conditions):
        return frame.to_numpy()
    if set(design.rows) == set(conditions):
        return frame.loc[conditions].to_numpy()
    if set(design.rows) == set(sheet.index):
        replicates = frame.groupby(sheet["condition"])
        if (replicates.nunique() == 1).all(axis=None):
            return replicates.first().loc[conditions].to_numpy()
    raise InputError(
        f"The design's {len(frame)} rows do not match the {len(conditions)} conditions. Give it "
        f"one row for each of {listing(conditions, 12)}, or a row for each sample, the same for "
        "replicates."
    )


def _own_terms(design: OwnDesign, matrix: np.ndarray, level: np.ndarray) -> Terms:
    """A coefficient belongs to the first level that it moves."""
    owner = level[np.argmax(matrix != 0, axis=0)]
    square, usable = np.zeros((len(level), len(level))), np.zeros(len(level), bool)
    names = [f"(unused {index + 1})" for index in range(len(level))]
    for current in np.unique(level):
        rows, columns = np.flatnonzero(level == current), np.flatnonzero(owner == current)
        block = matrix[np.ix_(rows, columns)]
        spare = null_space(block.T) if len(columns) else np.eye(len(rows))
        if len(columns) + spare.shape[1] != len(rows):
            raise InputError(
                f"The design's columns {listing(design.columns[c] for c in columns)} cannot be "
                f"told apart within level {current + 1}, the first that they move. Drop or "
                "combine some, so that they are linearly independent there."
            )
        taken = rows[: len(columns)]
        square[:, taken], usable[taken] = matrix[:, columns], True
        square[np.ix_(rows, rows[len(columns) :])] = spare
        for place, column in zip(taken, columns, strict=True):
            names[place] = design.columns[column]
    return Terms(Design(square, level, usable), names, [f"{name} is not zero" for name in names])
