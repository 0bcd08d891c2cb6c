"""Fit one library by sampling its posterior."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from omiczoo.inference.loglinear.full.kernel import SpikeAndSlab
from omiczoo.inference.mcmc import Schedule, run_chains
from omiczoo.inference.runtime import Run
from omiczoo.loglinear.full.storage import FullEstimate, term_sizes
from omiczoo.loglinear.full.tables import FullTables
from omiczoo.loglinear.settings import SELECTIONS, LogLinearSettings
from omiczoo.models.loglinear.full.density import Counts, Parameters, Prior
from omiczoo.models.loglinear.full.hierarchy import log_order_prior
from omiczoo.models.loglinear.full.simulate import cell_log_probabilities, draw_slab_variances
from omiczoo.results.convergence import mixing, verdict

_CHUNK_WORK = 2**23  # cells × terms × sweeps between returns to the host


def fit_sampled(
    model: LogLinearSettings, tables: FullTables, library: int, run: Run
) -> FullEstimate:
    terms, counts = tables.terms(model), tables.counts[library]
    prior = Prior(terms, SELECTIONS[model.method], model.slab_variance)
    chunk = int(np.clip(_CHUNK_WORK // (terms.design.cells * len(terms)), 1, 100))
    schedule = Schedule(model.chains, model.warmup, model.draws, chunk=chunk)
    label = f"Sampling library {library + 1}" if tables.by else "Sampling"
    data = Counts(*jax.device_put([counts.astype(run.dtype), tables.possible]))
    draws, statistics = run_chains(SpikeAndSlab(prior), data, schedule, run, label).draws

    per_draw = {"sample_stats": statistics._asdict(), "latent": {"included": draws.included}}
    if model.slab_variance is None:
        chains = enumerate(zip(*draws, strict=True))
        per_draw["latent"]["slab_variance"] = np.array(
            [
                draw_slab_variances(run.generator(3, c), terms, Parameters(*each))
                for c, each in chains
            ]
        )
    quantities = _quantities(tables, prior, *draws) | {"the log-posterior": statistics.lp}
    records = {"mixing": mixing(quantities)}
    if prior.selection != "none":
        highest = (draws.included * terms.orders).max(axis=-1)
        per_draw["posterior"] = {"terms": draws.included.sum(axis=-1), "highest_order": highest}
        records["orders"] = _orders(prior, highest, run)
    metrics, warnings = verdict(records["mixing"])
    warnings += _too_coarse(counts.sum(), run)

    rows = draws.coefficients.reshape(-1, len(terms.columns))
    total = sum(np.exp(cell_log_probabilities(terms, row, tables.possible)) for row in rows)
    inclusion = draws.included.mean(axis=(0, 1))
    lower, upper = np.quantile(term_sizes(terms, rows), [0.025, 0.975], axis=0)
    return FullEstimate(
        coefficients=draws.coefficients,
        probabilities=np.asarray(total) / len(rows),
        selected=inclusion > 0.5,
        per_term={"inclusion": inclusion, "lower": lower, "upper": upper},
        per_draw=per_draw,
        records=records,
        metrics=metrics,
        converged=not warnings,
        warnings=warnings,
    )


def _quantities(
    tables: FullTables, prior: Prior, coefficients: np.ndarray, included: np.ndarray
) -> dict[str, np.ndarray]:
    terms = prior.terms
    names = [f"the coefficient {name}" for name in tables.contrast_names(terms.columns)]
    quantities = dict(zip(names, np.moveaxis(coefficients, -1, 0), strict=True))
    if prior.selection != "none":
        names = [f"the inclusion of {tables.name(code)}" for code in terms.codes]
        quantities |= zip(names, np.moveaxis(included, -1, 0), strict=True)
        quantities["the number of terms"] = included.sum(axis=-1)
    return quantities


def _too_coarse(total: int, run: Run) -> list[str]:
    """A log-likelihood of about −n must be known to a fraction of 1 to accept or refuse a move."""
    if total * np.finfo(run.dtype).eps < 0.02:
        return []
    remedy = "float64" if run.precision == "float32" else "the method 'level-l1'"
    return [f"{total:,} observations are too many to sample in {run.precision}. Use {remedy}."]


def _orders(prior: Prior, highest: np.ndarray, run: Run) -> pd.DataFrame:
    """For each order, the evidence that it is the highest in the model."""
    hierarchical = prior.selection == "hierarchical"
    log_prior = log_order_prior(
        prior.terms, hierarchical, run.generator(4), np.unique(highest).tolist()
    )
    visits = np.bincount(highest.ravel(), minlength=len(log_prior))
    # An order that was never visited, or never left, has no finite estimate of its odds.
    measured = (visits > 0) & (visits < highest.size)
    log_odds = np.log(np.where(measured, visits, np.nan) / (highest.size - visits))
    columns = {
        "order": np.arange(len(log_prior)),
        "prior": np.exp(log_prior),
        "posterior": visits / highest.size,
        "draws": visits,
        "log10_bayes_factor": (log_odds - _log_odds(log_prior)) / np.log(10),
    }
    return pd.DataFrame(columns)


def _log_odds(logs: Float[np.ndarray, " order"]) -> Float[np.ndarray, " order"]:
    others = np.where(np.eye(len(logs), dtype=bool), -np.inf, logs)
    return logs - np.logaddexp.reduce(others, axis=1)
