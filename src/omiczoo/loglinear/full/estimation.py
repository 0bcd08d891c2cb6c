"""The way from checked cells to a fit of the full table."""

import math
from functools import partial

import numpy as np

from omiczoo.inference.loglinear.ordering import find_network
from omiczoo.inference.runtime import Run
from omiczoo.loglinear.cohort import gather_evidence
from omiczoo.loglinear.factors import Factors, many
from omiczoo.loglinear.full.fit import FullFit
from omiczoo.loglinear.full.penalised import fit_penalised
from omiczoo.loglinear.full.sampled import fit_sampled
from omiczoo.loglinear.full.storage import FullEstimate, assemble, term_sizes
from omiczoo.loglinear.full.tables import FullTables
from omiczoo.loglinear.prepare import Cells, require_two_observations
from omiczoo.loglinear.settings import SAMPLER_SETTINGS, LogLinearSettings

MAX_CELLS = 2**20
MAX_SAMPLED = 1024  # coefficients of a full table


_HINTS = 10  # of a fit's larger terms, which the search for a graph tries whole


def tabulate(settings: LogLinearSettings, cells: Cells) -> FullTables:
    factors, libraries, codes, counts = cells
    possible = np.ones(factors.shape, bool)
    for zero in factors.coded(settings.structural_zeros):
        possible[tuple(zero.get(factor, slice(None)) for factor in range(possible.ndim))] = False
    spread = np.zeros((len(factors.libraries), possible.size), np.int64)
    np.add.at(spread, (libraries, np.ravel_multi_index(codes, factors.shape)), counts)
    if settings._cross_validates:
        require_two_observations(cells)
    settings._note_unused(("folds",) if settings._samples else SAMPLER_SETTINGS)
    return FullTables(**vars(factors), counts=spread, possible=possible.ravel())


def memory(settings: LogLinearSettings, tables: FullTables) -> int:
    libraries, cells = len(tables.libraries), tables.design.cells
    coefficients = len(tables.terms(settings).columns)
    if settings._samples:
        each = 8 * libraries * settings.draws + 10 * coefficients
        working = settings.chains * coefficients * each
    else:  # a dozen arrays for each fold, and two copies of a path's solutions
        working = 12 * (settings.folds + 1) * cells + 100 * coefficients
    return 8 * (working + 20 * libraries * cells)


def estimate(settings: LogLinearSettings, tables: FullTables, run: Run) -> FullFit:
    each = [_fit(settings, tables, library, run) for library in range(len(tables.libraries))]
    groups, outcome = assemble(tables, tables.terms(settings), each)
    return FullFit.from_run(settings, run, groups, **outcome)


def _fit(settings: LogLinearSettings, tables: FullTables, library: int, run: Run) -> FullEstimate:
    found = (fit_sampled if settings._samples else fit_penalised)(settings, tables, library, run)
    terms, rows = tables.terms(settings), tables.rows(library)
    sizes = np.abs(term_sizes(terms, found.coefficients.mean(axis=(0, 1))))
    larger = np.flatnonzero(found.selected & (terms.orders > 2))
    hints = [*map(tables.term, terms.codes[larger[np.argsort(-sizes[larger])[:_HINTS]]])]
    network = partial(find_network, rows, run.generator(5), hints)
    evidence = gather_evidence(tables, library, network, settings, hints)
    return found._replace(records=found.records | evidence)


def obstacle(factors: Factors, settings: LogLinearSettings, incomplete: bool) -> str | None:
    """Why the full table cannot be fitted, and a remedy."""
    source, cells, libraries = factors.source, math.prod(factors.shape), len(factors.libraries)
    if incomplete:
        return f"{source} has missing levels, which a full table cannot hold. Remove those rows"
    if cells > MAX_CELLS:
        return (
            f"The {len(factors.levels)} factors of {source} make {many(cells)} cells, and the "
            f"limit is {MAX_CELLS:,} for a full table. Leave out some factors, or merge levels"
        )
    if cells * libraries > 16 * MAX_CELLS:
        return (
            f"{source} has {libraries:,} libraries of {cells:,} cells, and the limit is "
            f"{16 * MAX_CELLS:,} cells in all. Fit a few libraries at a time"
        )
    # The coefficients of Π (1 + (levels − 1) x) count those of each order.
    sizes = np.cumsum(np.poly(1 - np.array(factors.shape))).round().astype(int) - 1
    if settings._samples and (size := sizes[settings._order(factors)]) > MAX_SAMPLED:
        fits = np.sum(sizes <= MAX_SAMPLED) - 1
        return (
            f"This model of {source} has {size:,} coefficients, and a sampler of the full table "
            f"takes at most {MAX_SAMPLED:,}. "
            + (f"Set max_order (--max-order) to {fits}" if fits else "Merge some levels")
        )
    return None
