"""Give each edge of a wide table its inclusion probability."""

import itertools
import math

import numpy as np
import pandas as pd

from omiczoo.inference.loglinear.wide.imputation import Completed
from omiczoo.inference.loglinear.wide.pseudo_likelihood import PseudoSpikeAndSlab, approximate
from omiczoo.inference.mcmc import Schedule, run_chains
from omiczoo.inference.runtime import Run
from omiczoo.loglinear.evidence import read_term, write_term
from omiczoo.loglinear.settings import LogLinearSettings
from omiczoo.loglinear.wide.storage import WideEstimate, contrast_names, term_size
from omiczoo.loglinear.wide.tables import WideTables
from omiczoo.models.loglinear.rows import Term
from omiczoo.results.convergence import mixing, verdict
from omiczoo.validation.errors import InputError

MAX_COEFFICIENTS = 2500


def sample_edges(
    model: LogLinearSettings,
    tables: WideTables,
    library: int,
    filled: Completed,
    estimate: WideEstimate,
    run: Run,
) -> WideEstimate:
    pairs = estimate.records["pairs"]
    position = {name: index for index, name in enumerate(tables.factors)}
    ends: list[Term] = [
        (position[a], position[b]) for a, b in pairs[["first", "second"]].to_numpy()
    ]
    terms, supported, warnings = _candidates(tables, ends, estimate.records, model.fdr)
    quadratic, turn = approximate(filled.rows, filled.known, terms, supported, run.dtype)
    sampler = PseudoSpikeAndSlab(int(np.max(quadratic.widths)), model.slab_variance)
    label = f"Sampling library {library + 1}" if tables.by else "Sampling"
    schedule = Schedule(model.chains, model.warmup, model.draws)
    (turned, included), logs = run_chains(sampler, quadratic, schedule, run, label).draws
    coefficients = turned[..., : len(turn)] @ turn.T.astype(turned.dtype)

    holds = np.array([[factor in term for term in terms] for factor in range(len(position))])
    linked = {pair: included[..., holds[pair[0]] & holds[pair[1]]].any(axis=-1) for pair in ends}
    edges = np.sum([np.zeros(logs.shape, int), *linked.values()], axis=0)
    quantities = {f"the inclusion of {tables.label(pair)}": linked[pair] for pair in ends}
    table = mixing(quantities | {"the number of edges": edges, "the log pseudo-likelihood": logs})
    metrics, problems = verdict(table)
    sizes = np.array(
        [*map(term_size, np.split(coefficients, np.asarray(quadratic.starts)[1:], axis=-1))]
    )
    lower, upper = np.quantile(sizes, [0.025, 0.975], axis=(1, 2))
    inclusion, names = included.mean(axis=(0, 1)), [*map(tables.label, terms)]
    columns = {
        "members": [*map(write_term, terms)],
        "term": names,
        "order": [*map(len, terms)],
        "estimate": sizes.mean(axis=(1, 2), dtype=float),
        "inclusion": inclusion,
        "lower": lower,
        "upper": upper,
        "selected": inclusion > 0.5,
    }
    considered = set(terms)
    shares = [linked[pair].mean() if pair in considered else np.nan for pair in ends]
    records = {
        "term_estimates": pd.DataFrame(columns),
        "pairs": pairs.assign(inclusion=np.array(shares, float)),
        "mixing": table,
    }
    contrasts = [name for term in terms for name in contrast_names(tables, term)]
    return estimate._replace(
        records=estimate.records | records,
        per_draw={
            "coefficient": (coefficients, contrasts),
            "included": (included, names),
            "edges": (edges, []),
            "lp": (logs, []),
        },
        metrics=estimate.metrics | metrics,
        converged=estimate.converged and not problems,
        warnings=estimate.warnings + warnings + problems,
    )


def _candidates(
    tables: WideTables, ends: list[Term], records: dict[str, pd.DataFrame], rate: float
) -> tuple[list[Term], set[Term], list[str]]:
    """The terms to sample as far as there is room, those that passed their tests, and warnings."""
    larger = records["interactions"].sort_values("fdr", kind="stable")
    larger = larger[larger["fdr"] <= rate]
    clear = int(records["pairs"]["supported"].sum())
    # The sampler needs a term, even where the search found no pair worth a test.
    supported = [*ends[:clear], *map(read_term, larger["members"])]
    terms = [*supported, *ends[clear:]] or [(0, 1)]
    sizes = np.cumsum([math.prod(tables.shape[factor] - 1 for factor in term) for term in terms])
    kept = terms[: np.count_nonzero(sizes <= MAX_COEFFICIENTS)]
    if not kept:
        raise InputError(
            f"{tables.label(terms[0])} has {sizes[0]:,} coefficients, and the sampler takes at "
            f"most {MAX_COEFFICIENTS:,}. Merge some levels, or use the method 'level-l1'."
        )
    warning = (
        f"The sampler takes at most {MAX_COEFFICIENTS:,} coefficients, so it left out "
        f"{len(terms) - len(kept):,} of {len(terms):,} terms, and others may stand in for them. "
        "Lower max_order, merge levels or leave out factors."
    )
    warnings = [warning] * (len(kept) < len(terms))
    # The prior is learned from the pairs, and the promising ones alone would flatter it.
    freedom = np.array(tables.shape) - 1
    every_pair = (freedom.sum() ** 2 - freedom @ freedom) // 2
    widths = np.diff(sizes, prepend=0)[: len(kept)]
    if every_pair + widths @ [len(term) > 2 for term in kept] <= MAX_COEFFICIENTS:
        kept = list({*kept, *itertools.combinations(range(len(freedom)), 2)})
    return sorted(kept, key=lambda term: (len(term), term)), set(supported), warnings
