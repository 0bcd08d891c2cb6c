"""The way from checked cells to a wide fit: a graph, and a recursive model of the rows."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from omiczoo.inference.loglinear.folds import split_into_folds
from omiczoo.inference.loglinear.wide.conditionals import Choice, fit_recursive
from omiczoo.inference.loglinear.wide.imputation import complete
from omiczoo.inference.runtime import Run
from omiczoo.loglinear.cohort import gather_evidence
from omiczoo.loglinear.evidence import write_term
from omiczoo.loglinear.factors import Factors
from omiczoo.loglinear.prepare import Cells, require_two_observations
from omiczoo.loglinear.settings import SAMPLER_SETTINGS, LogLinearSettings
from omiczoo.loglinear.wide.fit import WideFit
from omiczoo.loglinear.wide.sampled import MAX_COEFFICIENTS, sample_edges
from omiczoo.loglinear.wide.storage import WideEstimate, assemble, contrast_names, term_size
from omiczoo.loglinear.wide.tables import WideTables
from omiczoo.models.loglinear.rows import MISSING, Codes
from omiczoo.models.loglinear.wide.density import Recursive
from omiczoo.models.loglinear.wide.zeros import with_implied
from omiczoo.validation.errors import InputError, listing

_MOST_LEVELS = 200  # of a factor of a wide table


def tabulate(settings: LogLinearSettings, cells: Cells) -> WideTables:
    factors, libraries, codes, counts = cells
    _check_wide(factors, libraries, codes)
    require_two_observations(cells)
    if settings._samples and settings._order(factors) == 1:
        raise InputError(
            "On a wide table the method 'ssvs' samples only interactions, and this model has "
            "none. Raise max_order (--max-order), or use the method 'level-l1'."
        )
    settings._note_unused(() if settings._samples else SAMPLER_SETTINGS)
    # One order for the cells, so that the order of a file's rows changes nothing.
    order = np.lexsort((*codes[::-1], libraries))
    ordered = codes.take(order, axis=1)
    return WideTables(**vars(factors), owners=libraries[order], codes=ordered, counts=counts[order])


def memory(settings: LogLinearSettings, tables: WideTables) -> int:
    # Copies of the indicators of all levels, and of one regression's design and folds.
    each_cell = 5 * sum(tables.shape) + 8 * (settings.folds + 1) * max(tables.shape) + 512
    draws = settings._samples * len(tables.libraries) * settings.chains * settings.draws
    sampled = 4 * draws * min(MAX_COEFFICIENTS, sum(tables.shape) ** 2)
    return 8 * (each_cell * len(tables.counts) + sampled)


def estimate(settings: LogLinearSettings, tables: WideTables, run: Run) -> WideFit:
    each = [_fit(settings, tables, library, run) for library in range(len(tables.libraries))]
    groups, outcome = assemble(tables, each)
    return WideFit.from_run(settings, run, groups, **outcome)


def _fit(model: LogLinearSettings, tables: WideTables, library: int, run: Run) -> WideEstimate:
    rows, zeros = (
        tables.rows(library),
        with_implied(tables.coded(model.structural_zeros), tables.shape),
    )
    with run.progress("Ordering the factors", 1) as advance:
        filled = complete(rows, zeros, run.generator(5))
        advance(1)
    hints = [tuple(sorted([child, *own])) for child, own in enumerate(filled.network.parents)]
    folds = split_into_folds(
        filled.rows.counts, min(model.folds, filled.rows.total), run.generator(2)
    )
    # The tests of the edges use one core, and need nothing of the regressions.
    with ThreadPoolExecutor(1) as pool:
        tests = pool.submit(gather_evidence, tables, library, lambda: filled.network, model, hints)
        recursive, choices = fit_recursive(
            filled, folds, zeros, model._order(tables), model._given, f"library-{library}", run
        )
    records = tests.result()

    likelihood = recursive.likelihood(rows.codes, run.generator(6))
    log_likelihood = rows.counts @ likelihood.log_probability
    parameters = sum(choice.coefficients.size for choice in choices)
    records |= _coefficients(tables, recursive) | {
        "search": _choices(tables, recursive, choices).assign(order_settled=filled.network.settled)
    }
    metrics = {
        "log_likelihood": log_likelihood,
        "parameters": parameters,
        "bic": parameters * np.log(rows.total) - 2 * log_likelihood,
    }
    if error := np.linalg.norm(rows.counts * likelihood.standard_error):
        metrics["log_likelihood_standard_error"] = error
    warnings = []
    if len(unsolved := records["search"].query("not kkt_met")["factor"]):
        warnings.append(
            f"The regression of {listing(unsolved)} misses its optimality (KKT) conditions. Use a "
            "larger penalty, a lower max_order, or float64."
        )
    estimate = WideEstimate(likelihood, records, {}, metrics, not warnings, warnings)
    return (
        sample_edges(model, tables, library, filled, estimate, run) if model._samples else estimate
    )


def _coefficients(tables: WideTables, recursive: Recursive) -> dict[str, pd.DataFrame]:
    blocks = {t: b for each in recursive.conditionals for t, b in each.coefficients.items()}
    factors = tables.factors
    coefficients = [
        (write_term(term), name, value, factors[term[-1]])
        for term, block in blocks.items()
        for name, value in zip(contrast_names(tables, term), block.ravel(), strict=True)
    ]
    terms = [
        (
            write_term(term),
            tables.label(term),
            len(term),
            float(term_size(blocks[term].ravel())),
            True,
            factors[term[-1]],
        )
        for term in sorted(blocks, key=lambda term: (len(term), sorted(term)))
    ]
    return {
        "conditionals": pd.DataFrame(
            coefficients, columns=["members", "contrast", "estimate", "response"]
        ),
        "term_estimates": pd.DataFrame(
            terms, columns=["members", "term", "order", "estimate", "selected", "response"]
        ),
    }


def _choices(tables: WideTables, recursive: Recursive, choices: list[Choice]) -> pd.DataFrame:
    """One row for each factor, in the model's order."""
    columns = {
        "factor": [tables.factors[each.factor] for each in recursive.conditionals],
        "predictors": [int(choice.terms.any(axis=0).sum()) for choice in choices],
        "terms": [len(choice.terms) for choice in choices],
        "penalty": [float(choice.penalty) for choice in choices],
        "kkt_met": [bool(choice.solved) for choice in choices],
    }
    return pd.DataFrame(columns)


def _check_wide(factors: Factors, libraries: np.ndarray, codes: Codes) -> None:
    if crowded := [name for name, levels in factors.levels.items() if len(levels) > _MOST_LEVELS]:
        raise InputError(
            f"{factors.source}: a wide table allows {_MOST_LEVELS} levels to a factor, and "
            f"{listing(crowded)} has more. Merge its rare levels, or leave it out."
        )
    for library, name in enumerate(factors.libraries):
        blank = (codes[:, libraries == library] == MISSING).all(axis=1)
        if blank.any():
            place = f" where {factors.by} is {name!r}" if factors.by else ""
            raise InputError(
                f"{factors.source}: {listing(itertools.compress(factors.levels, blank))} is "
                f"missing in every observation{place}. Leave it out."
            )
