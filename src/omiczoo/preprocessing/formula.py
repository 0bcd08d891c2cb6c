"""A design formula in R's notation, made into columns.

formulaic only parses it. Each factor is then built here from a fixed list of functions, so that a
formula is data, and runs no code.
"""

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from omiczoo.io.cells import column_key
from omiczoo.io.checks import notify
from omiczoo.io.data import Matrix
from omiczoo.validation.errors import InputError, listing

Columns = Float[np.ndarray, "samples columns"]

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_TRANSFORMS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "sqrt")},
    "I": np.asarray,
    "scale": lambda x: (x - x.mean()) / x.std(ddof=1),
}
_AS_LEVELS = ("factor", "C")
_BASES = ("ns", "cr", "bs", "poly")
_CODED = re.compile(
    r"(batch|block|donor|subject|patient|animal|mouse|rep|replicate|plate|lane)(id)?"
)


class Factor(NamedTuple):
    sources: tuple[str, ...]  # the sheet's columns
    columns: Columns
    levels: pd.Series | None = None  # if it has levels, whose indicators are the columns


class Term(NamedTuple):
    name: str
    factors: dict[str, Factor]
    columns: Columns  # coded as R does, with the sheet's first level as the reference

    @property
    def sources(self) -> list[str]:
        return list(dict.fromkeys(name for each in self.factors.values() for name in each.sources))


def parse(formula: str) -> list[tuple[str, ...]]:
    """The factors of each term. The intercept is always there, and is not listed."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    left, _, right = formula.rpartition("~") if isinstance(formula, str) else ("?", "", "")
    if left.strip() or not right.strip():
        raise InputError(
            f'A formula has only a right side, such as "~ donor + treatment", not {formula!r}.'
        )
    if "|" in right:
        raise InputError(
            f"The formula {formula!r} has a random effect. Name that column with --subject "
            "(subject= in Python) instead."
        )
    right = re.sub(r"\b(as\.(?=factor\()|splines::)", "", right).replace("as.numeric(", "I(")
    try:
        terms: Any = Formula(right)
        found = [
            tuple(f.expr for f in term.factors if f.eval_method.value != "literal")
            for term in terms
        ]
    except (FormulaicError, SyntaxError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(
            f"Cannot read the formula {formula!r}: {str(error).splitlines()[0].rstrip('.')}. Write "
            "it as in R, with backticks around a column whose name has spaces."
        ) from None
    return [term for term in found if term]


def build_terms(matrix: Matrix, formula: str) -> list[Term]:
    """With a row for each column of the matrix, in its order."""
    parsed = parse(formula)
    if not parsed:
        raise InputError(f"The formula {formula!r} names no column of the sheet. Add one.")
    factors = {name: _factor(matrix, name) for name in dict.fromkeys(sum(parsed, ()))}
    present, terms = {frozenset(), *map(frozenset, parsed)}, []
    for names in parsed:
        coded = []
        for name in names:
            contrasts = factors[name].levels is not None and frozenset(names) - {name} in present
            coded.append(factors[name].columns[:, int(contrasts) :])
        columns = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), coded)
        terms.append(Term(":".join(names), {name: factors[name] for name in names}, columns))
    return terms


def levels_of(matrix: Matrix, *names: str) -> Factor:
    """The combinations of some columns, in the sheet's order."""
    labels = reduce(lambda a, b: a + ":" + b, (matrix.factor(name) for name in names))
    levels = pd.Categorical(labels[matrix.values.columns], labels.unique())
    return Factor(names, np.eye(len(levels.categories))[levels.codes], pd.Series(levels))


def _factor(matrix: Matrix, text: str) -> Factor:
    if matrix.has_factor(text) or not text.endswith(")"):
        if pd.to_numeric(matrix.factor(text), errors="coerce").isna().any():
            return levels_of(matrix, text)
        numbers = _numbers(matrix, text)
        if _CODED.fullmatch(column_key(text)) and len(set(numbers)) > 2:
            notify(
                f"The formula takes {text!r} as a number, with one slope. If its values are only "
                f"labels, write factor({text})."
            )
        return Factor((text,), numbers[:, None])
    try:
        return _called(matrix, text)
    except (SyntaxError, TypeError, KeyError, IndexError, AttributeError, OverflowError):
        known = listing([*_AS_LEVELS[:1], *_BASES, *_TRANSFORMS], 20)
        raise InputError(
            f"The formula cannot use {text!r}. It takes the sheet's columns, and the functions "
            f"{known}, as in ns(hour, 3)."
        ) from None


def _called(matrix: Matrix, text: str) -> Factor:
    quoted, sources = re.findall(r"`([^`]*)`", text), []
    plain = re.sub(r"`([^`]*)`", lambda found: f"_{quoted.index(found[1])}", text)
    call: Any = ast.parse(plain.replace("^", "**"), mode="eval").body

    def column(node: Any) -> str:
        if not re.fullmatch(r"[\w.]+", name := ast.unparse(node)):
            raise TypeError
        sources.append(quoted[int(name[1:])] if re.fullmatch(r"_\d+", name) else name)
        return sources[-1]

    def value(node: Any) -> Any:
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return np.float64(node.value)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return -value(node.operand)
        if isinstance(node, ast.BinOp):
            return _OPERATORS[type(node.op)](value(node.left), value(node.right))
        if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
            return _TRANSFORMS[ast.unparse(node.func)](value(node.args[0]))
        return _numbers(matrix, column(node))

    function = call.func.id
    if function in _AS_LEVELS and len(call.args) == 1 and not call.keywords:
        return levels_of(matrix, column(call.args[0]))
    with np.errstate(all="ignore"):
        numbers = value(call.args[0] if function in _BASES else call)
    if not sources or not np.isfinite(numbers).all():
        raise InputError(f"The formula's {text!r} is not a number for every sample. Change it.")
    if function not in _BASES:
        return Factor(tuple(sources), numbers[:, None])
    (size,) = [*call.args[1:], *({"df": k, "degree": k}[k.arg].value for k in call.keywords)] or [
        ast.Constant(3)
    ]
    return Factor(tuple(sources), _basis(function, numbers, size.value, text))


def _numbers(matrix: Matrix, name: str) -> np.ndarray:
    numbers = pd.to_numeric(matrix.factor(name), errors="coerce")[matrix.values.columns]
    if len(wrong := numbers.index[~np.isfinite(numbers)]):
        raise InputError(
            f"The sheet's column {name!r} is no number for {listing(wrong)}. Correct it."
        )
    return numbers.to_numpy(float)


def _basis(function: str, x: np.ndarray, df: Any, text: str) -> Columns:
    """Knots lie at quantiles, as in R. Each basis is 0 at the least value."""
    from scipy.interpolate import BSpline, CubicSpline

    least, distinct = 3 if function == "bs" else 1, np.unique(x)
    if not isinstance(df, int) or not least <= df < len(distinct):
        raise InputError(
            f"In {text!r}, the degrees of freedom must be a whole number from {least} to one under "
            f"the {len(distinct)} different values. Change them."
        )
    if function == "poly":
        return ((x - x.min()) / np.ptp(x))[:, None] ** np.arange(1, df + 1)
    places = np.linspace(0, 1, df - 1 if function == "bs" else df + 1)
    if not np.diff(knots := np.quantile(x, places)).all():
        knots = np.quantile(distinct, places)
    if function == "bs":
        return BSpline.design_matrix(x, np.pad(knots, 3, "edge"), 3).toarray()[:, 1:]
    return CubicSpline(knots, np.eye(df + 1)[:, 1:], bc_type="natural")(x)
