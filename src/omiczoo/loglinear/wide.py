"""Fit one library of a wide table: its graph, and a recursive model for its probabilities."""

import numpy as np
import pandas as pd

from omiczoo.inference.loglinear.conditionals import Choice, fit_recursive
from omiczoo.inference.loglinear.imputation import complete
from omiczoo.inference.loglinear.path import split_into_folds
from omiczoo.inference.runtime import Run
from omiczoo.loglinear.estimate import WideEstimate, contrast_names, term_size
from omiczoo.loglinear.evidence import weigh_evidence, write_term
from omiczoo.loglinear.settings import LogLinearSettings
from omiczoo.loglinear.tables import WideTables
from omiczoo.loglinear.wide_sampled import sample_edges
from omiczoo.models.loglinear.recursive import Recursive, with_implied
from omiczoo.validation.errors import listing


def fit_wide(model: LogLinearSettings, tables: WideTables, library: int, run: Run) -> WideEstimate:
    rows, zeros = (
        tables.rows(library),
        with_implied(tables.coded(model.structural_zeros), tables.shape),
    )
    with run.progress("Finding the graph", 2) as advance:
        filled = complete(rows, zeros, run.generator(5))
        advance(1)
        hints = [tuple(sorted([child, *own])) for child, own in enumerate(filled.network.parents)]
        records = weigh_evidence(tables, rows, filled.network, model, hints)
        advance(1)
    folds = split_into_folds(
        filled.rows.counts, min(model.folds, filled.rows.total), run.generator(2)
    )
    recursive, choices = fit_recursive(
        filled, folds, zeros, model._order(tables), model._given, f"library-{library}", run
    )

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
