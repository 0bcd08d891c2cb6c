"""From a design to the effects that it can estimate, and the comparisons that the user asks for."""

import ast
import operator
import re
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from omiczoo.inference.effects.posterior import Columns
from omiczoo.io.data import Matrix
from omiczoo.preprocessing.design import Design
from omiczoo.preprocessing.formula import Term, levels_of
from omiczoo.preprocessing.linear import span
from omiczoo.preprocessing.strata import between_subjects, with_subjects
from omiczoo.validation.errors import InputError, listing

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}


class Comparisons(NamedTuple):
    columns: Columns
    contrasts: Float[np.ndarray, "contrasts effects"]
    names: list[str]
    condition: pd.Series  # of each sample
    profiles: Float[np.ndarray, "conditions effects"]  # each condition less their average


def compare(
    matrix: Matrix,
    design: Design,
    *,
    reference: str | None,
    contrasts: Sequence[str],
    by_term: bool,
) -> Comparisons:
    """`by_term` says that the user named the term, so that an interaction is meant as such."""
    terms = [*design.adjusted, *design.tested]
    own = [term for term in terms if set(term.sources) <= set(design.replicates)]
    adjusted = design.columns([term for term in terms if not any(term is each for each in own)])
    raw = np.hstack([term.columns for term in own])
    centred = raw - raw.mean(axis=0)
    lengths = np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    left = (centred - adjusted @ (adjusted.T @ centred)) / lengths
    tested = span(left)
    to_effects = np.linalg.pinv(left, 1e-7) @ tested / lengths[:, None]  # raw's columns by effects

    condition = levels_of(matrix, *design.replicates).levels
    assert condition is not None
    rows = pd.DataFrame(raw).groupby(condition, observed=True).first()
    names = list(rows.index)
    numeric = any(
        factor.levels is None for term in design.tested for factor in term.factors.values()
    )
    crossed = by_term and all(len(term.factors) > 1 for term in design.tested)
    if contrasts:
        wanted = {
            " ".join(text.split()): _parse(text, names) @ rows.to_numpy() for text in contrasts
        }
    elif reference is None and (numeric or crossed):
        labels = [
            (name, any(term is each for each in design.tested))
            for term in own
            for name in _column_names(term)
        ]
        wanted = {
            name: row
            for (name, asked), row in zip(labels, np.eye(len(labels)), strict=True)
            if asked
        }
    else:
        first = names[0] if reference is None else _known(reference, names)
        wanted = {
            f"{name} - {first}": (rows.loc[name] - rows.loc[first]).to_numpy()
            for name in names
            if name != first
        }

    projection = np.linalg.pinv(left, 1e-7) @ left
    lost = [name for name, row in wanted.items() if not _spanned(row / lengths, projection)]
    if lost and (contrasts or len(lost) == len(wanted) or not (numeric or crossed)):
        raise InputError(
            f"The design cannot estimate {listing(lost)}: it is zero by the formula, or cannot be "
            "told from what is adjusted for. Check the sheet, or ask for other comparisons with "
            "--contrast (contrast= in Python)."
        )
    kept = {
        name: row @ to_effects for name, row in wanted.items() if name not in lost
    }  # empty cells
    _require_replicates(np.c_[adjusted, tested], adjusted, design.subject)
    subjects = (
        tested[:, :0]
        if design.subject is None
        else np.eye(design.subject.max() + 1)[design.subject]
    )
    profiles = (rows - rows.mean()).to_numpy() @ to_effects
    by_sample = condition.set_axis(matrix.values.columns)
    return Comparisons(
        Columns(adjusted, subjects, tested),
        np.array(list(kept.values())),
        list(kept),
        by_sample,
        profiles,
    )


def single_directions(compared: Comparisons) -> Float[np.ndarray, "singles effects"]:
    """The effects of a change in one condition alone. A slope has only its own."""
    profiles = compared.profiles
    if len(profiles) > 3 * profiles.shape[1] + 1:
        return np.eye(profiles.shape[1])
    directions = np.linalg.pinv(profiles).T
    return directions[np.linalg.norm(directions, axis=1) > 1e-9 * np.abs(directions).max()]


def _spanned(row: np.ndarray, projection: np.ndarray) -> bool:
    return bool(np.linalg.norm(row - row @ projection) < 1e-6 * np.linalg.norm(row))


def _column_names(term: Term) -> list[str]:
    def parts(name: str, whole: bool) -> list[str]:
        factor = term.factors[name]
        if factor.levels is None:
            width = factor.columns.shape[1]
            return [name] if width == 1 else [f"{name}{at + 1}" for at in range(width)]
        first, *others = levels = list(factor.levels.cat.categories)
        return levels if whole else [f"({level} - {first})" for level in others]

    # A factor has all its levels where the formula lacks the term without it.
    for wholes in product([False, True], repeat=len(term.factors)):
        names = [":".join(x) for x in product(*map(parts, term.factors, wholes))]
        if len(names) == term.columns.shape[1]:
            break
    return names


def _known(name: str, names: Sequence[str]) -> str:
    if name not in names:
        raise InputError(f"There is no condition {name!r}. Choose from {listing(names, 30)}.")
    return name


def _parse(text: str, names: Sequence[str]) -> np.ndarray:
    """The weight of each condition. A name may hold hyphens, so the longest is tried first."""
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    # A number beside * or after / is a factor, even where conditions are named by numbers.
    number = r"(?<=[*/])\s*[\d.]+(?![\w:])|(?<![\w.:])[\d.]+\s*(?=\*)"
    pattern = rf"(?P<number>{number})|(?<![\w.:])(?P<name>{known})(?![\w.:])"

    def coded(found: re.Match[str]) -> str:
        return found["number"] or f"_{list(names).index(found['name'])}"

    def value(node: Any) -> Any:
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return -value(node.operand)
        if isinstance(node, ast.BinOp):
            left, right = value(node.left), value(node.right)
            scaled = (
                np.ndim(right) == 0
                if isinstance(node.op, ast.Div)
                else np.ndim(left * right) > min(np.ndim(left), np.ndim(right))
            )
            if scaled != isinstance(node.op, ast.Mult | ast.Div):
                raise ValueError
            return _OPERATORS[type(node.op)](left, right)
        return (
            np.float64(str(node.value))
            if isinstance(node, ast.Constant)
            else np.eye(len(names))[int(node.id.removeprefix("_"))]
        )

    try:
        with np.errstate(all="raise"):
            weights = value(
                ast.parse(re.sub(pattern, coded, text.replace("−", "-")).strip(), mode="eval").body
            )
        balanced = abs(weights.sum()) < 1e-9 < np.abs(weights).sum()
    except (SyntaxError, ValueError, TypeError, LookupError, AttributeError, ArithmeticError):
        raise InputError(
            f'Cannot read the contrast {text!r}. Write it as "B - A" or "(D - C) - (B - A)", with '
            f"the conditions {listing(names, 30)}."
        ) from None
    if not balanced:
        raise InputError(
            f"The contrast {text!r} is no comparison: its weights must sum to zero, as in "
            '"(B + C) / 2 - A".'
        )
    return weights


def _require_replicates(full: np.ndarray, adjusted: np.ndarray, subject: np.ndarray | None) -> None:
    if with_subjects(full, subject).shape[1] >= len(full):
        within = "" if subject is None else " within the subjects"
        raise InputError(
            f"No replicates are left{within}, so a change cannot be told from noise. Check "
            "--condition, or fit a simpler design with --formula."
        )
    if subject is not None:
        larger, smaller = (between_subjects(basis, subject).shape[1] for basis in (full, adjusted))
        if smaller < larger > subject.max():
            raise InputError(
                "Each group has just one subject, so a change cannot be told from that subject. "
                "Add subjects."
            )
