"""From observations to clusters of patterns: levels, a mixture of each size, then its anchors."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from omiczoo.inference.em import run_em
from omiczoo.inference.mbasic.observations import BLOCK, SEARCH_UNITS, Observations
from omiczoo.inference.mbasic.pattern.evidence import Evidence, weigh_evidence
from omiczoo.inference.mbasic.pattern.kernel import (
    Data,
    Kernel,
    Loci,
    State,
    describe,
    first_loci,
    with_normaliser,
)
from omiczoo.inference.mbasic.pattern.levels import Noise, estimate_levels
from omiczoo.inference.mbasic.pattern.partition import choose_anchors, explained, seed_centres
from omiczoo.inference.mbasic.pattern.tuning import Tuning
from omiczoo.inference.mbasic.pattern.voronoi import VoronoiCells
from omiczoo.inference.mbasic.squarem import FIRST_STEP_LIMIT, PASSES
from omiczoo.inference.rows import Rows, block_rows
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import stack, take
from omiczoo.models.mbasic.pattern.density import (
    FREE,
    SCALES,
    UNCHANGED,
    Levels,
    Mixture,
    allowed_scales,
)


class Options(NamedTuple):
    logged: bool
    sizes: Sequence[int]
    singletons: bool
    fold_change: float
    criterion: str
    starts: int
    tolerance: float
    max_iterations: int
    known_depths: bool
    tuning: Tuning = Tuning()


class Fitted(NamedTuple):
    """All that is needed to describe a locus."""

    noise: Noise
    mixture: Mixture
    evidence: Evidence | None = None
    cells: VoronoiCells | None = None
    draws: Sequence[Mixture] = ()  # of the posterior, which are averaged over if there are any


class Searched(NamedTuple):
    """The best mixture of each size."""

    state: State
    log_likelihood: Float[np.ndarray, " sizes"]
    iterations: Int[np.ndarray, " sizes"]
    converged: Any


class Outcome(NamedTuple):
    """The clusters are in order of size. The first of the models tried has no clusters."""

    fitted: Fitted
    padded: Fitted  # the same with the search's spare groups, for which code is compiled already
    loci: Loci
    baseline: Float[np.ndarray, " units"]
    tried: Searched
    parameters: Int[np.ndarray, " sizes"]
    chosen: int
    sample_size: int
    anchors: Int[np.ndarray, " sampled"]
    converged: bool


def fit(
    observations: Observations, noise: Noise, options: Options, run: Run, *, doubted: bool
) -> Outcome:
    """`doubted` says that the samples as a whole support no change."""
    sample = observations.subset(sampled_units(observations))
    levels = estimate_levels(options.logged, noise, sample)[0]
    sizes, capacity = np.array([0, *options.sizes]), max(options.sizes)
    # A median is not biased by more than about the spread of what it is the median of.
    leeway = min(options.tuning.most_leeway, 0.75 * float(np.median(np.abs(levels.mean))))
    # The search begins on the first few loci, which must not be alike for being neighbours.
    mixed = np.random.default_rng(0).permutation(sample.units)
    rows = _place(Levels(*(x[:, mixed] for x in levels)), capacity, run)
    data = Data(rows, run.cast(leeway * (not options.known_depths)))
    with run.progress("Searching for clusters", 2) as advance:
        tried = run.remember("sizes", Searched, partial(_search, levels, data, options, run))
        advance(1)
        parameters = _count_parameters(sizes, observations.conditions, options)
        penalty = np.log(sample.units) / 2 if options.criterion == "bic" else 1
        scores = penalty * parameters - tried.log_likelihood
        chosen = 1 + int(scores[1:].argmin())
        converge = partial(_converge, tried, chosen, data, options, run)
        # Describing is of no use yet, except that it compiles on the core that EM leaves idle.
        early = run.cast((take(tried.state.mixture, chosen), 0.0))
        jobs = (
            partial(run.remember, "chosen", Searched, converge),
            partial(describe, rows, *early, None),
        )
        tried = run.map(lambda job: job(), jobs)[0]
        advance(1)

    size, grouped = sizes[chosen], bool(scores[chosen] < scores[0])
    centres, weights, scale_weights = take(tried.state.mixture, chosen)
    centres = centres - centres.mean(axis=1, keepdims=True)
    if weights[UNCHANGED] >= options.tuning.steady_share:
        noise = noise._replace(depth=noise.depth + centres[UNCHANGED, sample.design.condition])
        centres = centres - centres[UNCHANGED]
    levels, _, p = estimate_levels(options.logged, noise, sample)
    likeliest = Mixture(centres, weights, scale_weights)
    mixture, anchors, settled = _as_clusters(likeliest, size, levels, options, run, grouped=grouped)
    fitted = Fitted(noise, mixture, weigh_evidence(p, doubted=doubted))
    loci, baseline = apply(options.logged, options.fold_change, fitted, observations, run)

    counts = np.bincount(loci.membership.argmax(axis=0), minlength=size)[:size]
    order = np.r_[np.argsort(-counts, kind="stable"), len(weights) - 2, len(weights) - 1]
    mixture = mixture._replace(centres=mixture.centres[order], weights=mixture.weights[order])
    anchors = np.where(anchors == FREE, FREE, np.argmax(anchors[:, None] == order, axis=1))
    loci, converged = (
        loci._replace(membership=loci.membership[order]),
        settled and tried.converged[chosen],
    )
    search = tried, parameters, chosen, sample.units
    ordered = fitted._replace(mixture=mixture)
    return Outcome(ordered, fitted, loci, baseline, *search, anchors, bool(converged))


def _as_clusters(
    likeliest: Mixture, size: int, levels: Levels, options: Options, run: Run, *, grouped: bool
) -> tuple[Mixture, Int[np.ndarray, " units"], bool]:
    """Fit the groups to the best partition, and then let the loci go, if that keeps it as good.

    The spare groups stay, so that the search's compiled code serves.
    """
    groups, threshold = len(likeliest.weights), run.cast(np.log(options.fold_change))
    rows, used = _place(levels, groups - 2, run), np.r_[:size, groups - 2, groups - 1]

    def described(mixture: Mixture) -> Loci:
        return rows.join(describe(rows, run.cast(mixture), threshold, None))

    def converge(start: Mixture, anchors: np.ndarray, tolerance: float) -> tuple[Mixture, bool]:
        data = Data(_place(levels, groups - 2, run, anchors), run.cast(0.0))
        starts = take(State(start, np.array(FIRST_STEP_LIMIT)), None)
        end = take(_iterate(starts, data, run, tolerance, options.max_iterations), 0)
        centres = end.state.mixture.centres
        return end.state.mixture._replace(
            centres=centres - centres.mean(1, keepdims=True)
        ), end.converged

    loci, free = described(likeliest), np.full(rows.count, FREE)
    points, choices = (
        loci.change.T.astype(float),
        {"singletons": options.singletons, "grouped": grouped},
    )
    anchors = used[
        choose_anchors(loci, likeliest.centres[:size], options.tuning, run.generator(1), **choices)
    ]
    members = np.eye(groups)[anchors]
    centres = members.T @ points / np.maximum(members.sum(axis=0), 1)[:, None]
    centres[-2:] = 0
    held, settled = converge(
        Mixture(centres, members.mean(axis=0), _even_scales(options)), anchors, options.tolerance
    )
    least = explained(points, described(held).membership.argmax(axis=0)) - options.tuning.margin
    loose = held
    for tolerance in (max(options.tuning.rough, options.tolerance), options.tolerance):
        loose, converged = converge(loose, free, tolerance)
        if explained(points, described(loose).membership.argmax(axis=0)) < least:
            return held, anchors, settled
    return loose, free, converged


def _even_scales(options: Options) -> np.ndarray:
    scales = allowed_scales(options.fold_change)
    return scales / scales.sum(axis=1)[:, None]


def sampled_units(observations: Observations) -> Int[np.ndarray, " sampled"]:
    """The loci that estimate the parameters. No seed moves them, so criteria can be compared."""
    measured = np.flatnonzero(~np.isnan(observations.cells.value).all(axis=0))
    return np.sort(np.random.default_rng(0).permutation(measured)[:SEARCH_UNITS])


def apply(
    logged: bool,
    fold_change: float,
    fitted: Fitted,
    observations: Observations,
    run: Run,
) -> tuple[Loci, Float[np.ndarray, " units"]]:
    """Describe any loci, and give their baselines. Little memory is needed besides the result."""
    units, groups = observations.units, len(fitted.mixture.weights)
    samples = len(observations.design.condition)
    part = min(units, run.plan.block(SEARCH_UNITS, 100 * samples))
    mixtures, threshold = run.cast((fitted.draws or [fitted.mixture], np.log(fold_change)))
    cells = fitted.cells and fitted.cells._replace(centres=run.cast(fitted.cells.centres))

    def one(first: int) -> list[np.ndarray]:
        some = observations.subset(slice(first, first + part))
        levels, baseline, p = estimate_levels(logged, fitted.noise, some)
        rows = _place(levels, groups - 2, run)
        loci = _average(rows.join(describe(rows, each, threshold, cells)) for each in mixtures)
        if fitted.evidence is not None:
            loci = loci._replace(states=fitted.evidence.bound(loci.states, p))
        return [*loci[:2], *(x.astype(np.float32) for x in loci[2:]), baseline]

    def fill(first: int) -> None:
        for array, piece in zip(whole, one(first), strict=True):
            array[..., first : first + part] = piece

    whole = [np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, units - part)]) for x in one(0)]
    # The last part overlaps the one before it, so that all have one shape and share their code.
    run.map(fill, [min(first, units - part) for first in range(part, units, part)])
    return Loci(*whole[:-1]), whole[-1]


def _average(draws: Iterator[Loci]) -> Loci:
    total, count = next(draws), 1
    for each in draws:
        sums = map(np.add, total[1:], each[1:])
        total, count = Loci(np.logaddexp(total[0], each[0]), *sums), count + 1
    return Loci(total[0] - np.log(count), *(part / count for part in total[1:]))


def _place(levels: Levels, clusters: int, run: Run, anchors: Any = None) -> Rows[Any]:
    each = 32 * (clusters + 2) * len(SCALES) * len(levels.mean)
    held = np.full(levels.mean.shape[1], FREE if anchors is None else anchors, np.int32)
    return with_normaliser(block_rows((levels, held), run, run.plan.block(BLOCK // 8, each)))


def _search(levels: Levels, data: Data, options: Options, run: Run) -> Searched:
    """A few steps from each start of each size, and on from the best start of each."""
    thinned = slice(None, None, -(-levels.mean.shape[1] // options.tuning.seeding_units))
    precision = levels.precision[:, thinned] * levels.mean.var()
    points = (levels.mean[:, thinned] * precision / (1 + precision)).T

    def start(size: int, index: int) -> State:
        centres = np.zeros((max(options.sizes) + 2, len(levels.mean)))
        if size:
            centres[:size] = seed_centres(points, size, index % 2 == 0, run.generator(size, index))
        weights = np.r_[np.arange(len(centres) - 2) < size, 1, 0.2 * options.singletons]
        mixture = Mixture(centres, weights / weights.sum(), _even_scales(options))
        return State(mixture, np.array(FIRST_STEP_LIMIT))

    starts = stack(start(size, index) for size in options.sizes for index in range(options.starts))
    few = first_loci(data, options.tuning.seeding_units)
    trials = _iterate(starts, few, run, options.tuning.rough, PASSES * options.tuning.trial_steps)
    winners = trials.log_likelihood.reshape(-1, options.starts).argmax(axis=1)
    best = [take(trials.state, row * options.starts + at) for row, at in enumerate(winners)]
    tolerance = max(options.tuning.rough, options.tolerance)
    return _iterate(stack([start(0, 0), *best]), data, run, tolerance, options.max_iterations)


def _converge(tried: Searched, chosen: int, data: Data, options: Options, run: Run) -> Searched:
    last = _iterate(
        take(tried.state, [chosen]), data, run, options.tolerance, options.max_iterations
    )
    last = last._replace(iterations=last.iterations + tried.iterations[chosen])
    count = len(tried.iterations)
    return stack(take(last, 0) if at == chosen else take(tried, at) for at in range(count))


def _iterate(starts: State, data: Data, run: Run, tolerance: float, iterations: int) -> Searched:
    count, groups, conditions = starts.mixture.centres.shape
    each = 32 * data.rows.weight.shape[1] * len(SCALES) * (groups + conditions)
    ends = run_em(
        Kernel(),
        data,
        run.cast(starts),
        run,
        tolerance=tolerance * data.rows.count,
        max_iterations=-(-iterations // PASSES),
        lanes=run.plan.batch(1, count, each),
    )
    return Searched(ends.parameters, ends.objective, PASSES * ends.iterations, ends.converged)


def _count_parameters(sizes: np.ndarray, conditions: int, options: Options) -> np.ndarray:
    """A cluster has a weight, and a centre that sums to zero."""
    shared, narrow, wide = allowed_scales(options.fold_change).sum(axis=1)
    fixed = narrow - 1 + wide * options.singletons + (conditions - 1) * (not options.known_depths)
    return sizes * conditions + (sizes > 0) * (shared - 1) + fixed
