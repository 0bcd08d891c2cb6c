"""Fit one library by a penalised path."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.inference.loglinear.folds import split_into_folds
from omiczoo.inference.loglinear.full import search
from omiczoo.inference.loglinear.full.path import Tracer
from omiczoo.inference.loglinear.full.search import Branch, Search
from omiczoo.inference.runtime import Run
from omiczoo.loglinear.full.storage import FullEstimate, term_sizes
from omiczoo.loglinear.full.tables import FullTables
from omiczoo.loglinear.settings import LogLinearSettings
from omiczoo.models.loglinear.full.design import Terms
from omiczoo.models.loglinear.full.hierarchy import members
from omiczoo.models.loglinear.full.simulate import cell_log_probabilities

_SEARCHES: dict[str, Callable[[Tracer, Sequence[float], str], Search]] = {
    "level-l1": search.by_level,
    "l1": search.single,
    "relaxed": search.relaxed,
    "relaxed-hierarchical": partial(search.relaxed, hierarchical=True),
    "l2": search.single,
}
_MARGINS_CHECKED = 200


def fit_penalised(
    model: LogLinearSettings, tables: FullTables, library: int, run: Run
) -> FullEstimate:
    terms, counts = tables.terms(model), tables.counts[library]
    folds = min(model.folds, counts.sum()) if model._cross_validates else 0
    ridge, dealt = model.method == "l2", split_into_folds(counts, folds, run.generator(2))
    tracer = Tracer(terms, ridge, counts, dealt, tables.possible, run)
    found = _SEARCHES[model.method](tracer, model._given, f"library-{library}")

    coefficients = found.solution.coefficients
    logs = cell_log_probabilities(terms, coefficients, tables.possible)
    selected = term_sizes(terms, coefficients) != 0
    log_likelihood = counts[tables.possible] @ logs[tables.possible]
    metrics = {"log_likelihood": log_likelihood} | _tuning(found)
    if not ridge:
        parameters = terms.widths[selected].sum()
        bic = parameters * np.log(counts.sum()) - 2 * log_likelihood
        metrics |= {"parameters": parameters, "bic": bic}
    unsolved = _unsolved(found)
    unbounded = _unbounded(tables, counts, terms.codes[selected]) if _ran_out(model, found) else []
    return FullEstimate(
        coefficients=coefficients[None, None],
        probabilities=np.exp(logs),
        selected=selected,
        per_term={},
        per_draw={},
        records={"search": _steps(found), "path": _trace(found, tables, terms)},
        metrics=metrics,
        converged=not unsolved,
        warnings=unsolved + unbounded,
    )


def _penalties(branch: Branch, step: Any, relaxed: bool) -> dict[str, Any]:
    size = branch.path.sizes[step]
    if not relaxed:
        return {"penalty": size}
    return {"penalty": np.fmax(branch.selecting, size), "relaxed_penalty": size}


def _tuning(found: Search) -> dict[str, Any]:
    branch = found.branches[found.chosen]
    score = {"cv_score": branch.path.score} if branch.path.held_out.size else {}
    penalties = _penalties(branch, branch.path.best, found.relaxed)
    return penalties | score | {"kkt_residual": found.solution.residual}


def _steps(found: Search) -> pd.DataFrame:
    """One row for every solution on every path."""
    frames = []
    for number, branch in enumerate(found.branches):
        path, steps = branch.path, np.arange(len(branch.path.sizes))
        scores = pd.DataFrame(path.held_out, dtype=float)
        columns = {
            "path": number + 1,
            "max_order": branch.order,
            **_penalties(branch, steps, found.relaxed),
            "terms": path.active,
            "cv_score": scores.mean(axis=1),
            "standard_error": scores.sem(axis=1),
            "kkt_residual": path.residual,
            "kkt_met": path.solved,
            "chosen": (steps == path.best) & (number == found.chosen),
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames)


def _trace(found: Search, tables: FullTables, terms: Terms) -> pd.DataFrame:
    """The largest coefficients along the path on which the terms were chosen."""
    path = found.branches[0 if found.relaxed else found.chosen].path
    names = np.array(tables.contrast_names(terms.columns[path.tracked]), str)
    columns = {
        "contrast": np.tile(names, len(path.sizes)),
        "penalty": np.repeat(path.sizes, len(names)),
        "coefficient": path.trace.ravel(),
    }
    return pd.DataFrame(columns)


def _unsolved(found: Search) -> list[str]:
    solved = np.concatenate([branch.path.solved for branch in found.branches])
    problems = []
    if not found.solution.solved:
        problems.append(
            f"The chosen solution misses its optimality (KKT) conditions by "
            f"{found.solution.residual:.1e}. Use a larger penalty, a lower max_order, or float64."
        )
    if not solved.all():
        problems.append(
            f"{np.sum(~solved)} of the {len(solved)} solutions on the path miss their optimality "
            "(KKT) conditions, so the choice among them may be wrong. Use larger penalties, a "
            "lower max_order, or float64."
        )
    return problems


def _ran_out(model: LogLinearSettings, found: Search) -> bool:
    """Whether cross-validation was free to choose, and took the last penalty on its path."""
    path = found.branches[found.chosen].path
    return (found.relaxed or not model._given) and 0 < int(path.best) == len(path.sizes) - 1


def _unbounded(tables: FullTables, counts: np.ndarray, codes: np.ndarray) -> list[str]:
    """A term with an empty margin has no finite maximum-likelihood estimate."""
    shape = tables.design.levels
    for code in codes[:_MARGINS_CHECKED]:
        others = tuple(set(range(len(shape))) - set(members(code, len(shape))))
        empty = ~counts.reshape(shape).any(others) & tables.possible.reshape(shape).any(others)
        if empty.any():
            pairs = zip(tables.names(tables.term(code)), np.argwhere(empty)[0], strict=True)
            cell = ", ".join(f"{name}={tables.levels[name][level]}" for name, level in pairs)
            return [
                f"No observation has {cell}, and cross-validation chose the smallest penalty, so "
                f"the size of {tables.name(code)} is a lower bound and not an estimate. Make that "
                "combination a structural zero if it cannot occur, or use the method "
                "'hierarchical' for intervals."
            ]
    return []
