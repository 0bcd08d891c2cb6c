"""From observations to clusters of patterns: levels, a mixture of each size, then a partition."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from omiczoo.inference.em import run_em
from omiczoo.inference.mbasic.layout import BLOCK, Observations, cast
from omiczoo.inference.mbasic.levels import Noise, estimate_levels, fit_noise
from omiczoo.inference.mbasic.partition import choose_partition, seed_centres
from omiczoo.inference.mbasic.pattern_kernel import (
    Data,
    Kernel,
    Loci,
    Partition,
    State,
    describe,
    with_normaliser,
)
from omiczoo.inference.mbasic.selection import SEARCH_UNITS
from omiczoo.inference.mbasic.squarem import FIRST_STEP_LIMIT, PASSES
from omiczoo.inference.rows import Rows, block_rows
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import stack, take
from omiczoo.models.mbasic.pattern import SCALES, UNCHANGED, Levels, Mixture, allowed_scales

_MOST_LEEWAY = 0.2
_ANCHORING_SHARE = 0.1  # of unchanged loci, from which they correct the depths
_SEEDING_UNITS = 4000
_TRIAL_STEPS = 3
_ROUGH = 1e-4  # nats for each unit: the tolerance of the sizes that are not chosen


class Options(NamedTuple):
    logged: bool
    sizes: Sequence[int]
    singletons: bool
    fold_change: float
    criterion: str
    starts: int
    tolerance: float
    max_iterations: int
    depth: Float[np.ndarray, " samples"] | None  # known log depths


class Fitted(NamedTuple):
    """All that is needed to describe a locus."""

    noise: Noise
    mixture: Mixture
    partition: Partition


class Searched(NamedTuple):
    """The best mixture of each size."""

    state: State
    log_likelihood: Float[np.ndarray, " sizes"]
    iterations: Int[np.ndarray, " sizes"]
    converged: Any


class Outcome(NamedTuple):
    """The clusters are in order of size. The first of the models tried has no clusters."""

    fitted: Fitted
    loci: Loci
    baseline: Float[np.ndarray, " units"]
    tried: Searched
    parameters: Int[np.ndarray, " sizes"]
    chosen: int
    sample_size: int


def fit(observations: Observations, options: Options, run: Run) -> Outcome:
    sample = observations.subset(sampled_units(observations))
    noise = fit_noise(options.logged, sample, options.depth)
    levels = estimate_levels(options.logged, noise, sample)[0]
    sizes, capacity = np.array([0, *options.sizes]), max(options.sizes)
    # A median is not biased by more than about the spread of what it is the median of.
    leeway = min(_MOST_LEEWAY, 0.75 * float(np.median(np.abs(levels.mean))))
    data = Data(_place(levels, capacity, run), cast(leeway * (options.depth is None), run))
    with run.progress("Searching for clusters", 2) as advance:
        tried = run.remember("sizes", Searched, partial(_search, levels, data, options, run))
        advance(1)
        parameters = _count_parameters(sizes, observations.conditions, options)
        penalty = np.log(sample.units) / 2 if options.criterion == "bic" else 1
        scores = penalty * parameters - tried.log_likelihood
        chosen = 1 + int(scores[1:].argmin())
        converge = partial(_converge, tried, chosen, data, options, run)
        tried = run.remember("chosen", Searched, converge)
        advance(1)

    size, grouped = sizes[chosen], bool(scores[chosen] < scores[0])
    centres, weights, scale_weights = take(tried.state.mixture, chosen)
    kept = np.r_[:size, -2, -1]
    centres = centres[kept] - centres[kept].mean(axis=1, keepdims=True)
    if weights[UNCHANGED] >= _ANCHORING_SHARE:
        noise = noise._replace(depth=noise.depth + centres[UNCHANGED, sample.design.condition])
        centres = centres - centres[UNCHANGED]
    blank = Partition(np.zeros_like(centres[:-1]), np.ones(size + 1, bool))
    fitted = Fitted(noise, Mixture(centres, weights[kept], scale_weights), blank)
    described = partial(apply, options.logged, options.fold_change, run=run)
    partition = choose_partition(
        described(fitted, sample)[0],
        centres[:size],
        singletons=options.singletons,
        grouped=grouped,
        generator=run.generator(1),
    )
    loci, baseline = described(fitted._replace(partition=partition), observations)
    counts = np.bincount(loci.membership.argmax(axis=0), minlength=size)[:size]
    order = np.r_[np.argsort(-counts, kind="stable"), size]
    partition = partition._replace(centres=partition.centres[order], used=partition.used[order])
    loci = loci._replace(membership=loci.membership[[*order, -1]])
    fitted = fitted._replace(partition=partition)
    return Outcome(fitted, loci, baseline, tried, parameters, chosen, sample.units)


def sampled_units(observations: Observations) -> Int[np.ndarray, " sampled"]:
    """The loci that estimate the parameters. No seed moves them, so criteria can be compared."""
    measured = np.flatnonzero(~np.isnan(observations.cells.value).all(axis=0))
    return np.sort(np.random.default_rng(0).permutation(measured)[:SEARCH_UNITS])


def apply(
    logged: bool, fold_change: float, fitted: Fitted, observations: Observations, run: Run
) -> tuple[Loci, Float[np.ndarray, " units"]]:
    """Describe any loci, and give their baselines. Little memory is needed besides the result."""
    units, groups = observations.units, len(fitted.mixture.weights)
    samples = len(observations.design.condition)
    part = min(units, run.plan.block(SEARCH_UNITS, 100 * samples))
    partition = Partition(cast(fitted.partition.centres, run), *map(np.bool_, fitted.partition[1:]))
    mixture, threshold = cast((fitted.mixture, np.log(fold_change)), run)

    def one(first: int) -> list[np.ndarray]:
        some = observations.subset(slice(first, first + part))
        levels, baseline = estimate_levels(logged, fitted.noise, some)
        rows = _place(levels, groups, run)
        loci = rows.join(describe(rows, mixture, partition, threshold))
        return [*loci[:2], *(x.astype(np.float32) for x in loci[2:]), baseline]

    def fill(first: int) -> None:
        for array, piece in zip(whole, one(first), strict=True):
            array[..., first : first + part] = piece

    whole = [np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, units - part)]) for x in one(0)]
    # The last part overlaps the one before it, so that all have one shape and share their code.
    run.map(fill, [min(first, units - part) for first in range(part, units, part)])
    return Loci(*whole[:-1]), whole[-1]


def _place(levels: Levels, groups: int, run: Run) -> Rows[Any]:
    each = 32 * groups * len(SCALES) * len(levels.mean)
    return with_normaliser(block_rows(levels, run, run.plan.block(BLOCK // 4, each)))


def _search(levels: Levels, data: Data, options: Options, run: Run) -> Searched:
    """A few steps from each start of each size, and on from the best start of each."""
    thinned = slice(None, None, -(-levels.mean.shape[1] // _SEEDING_UNITS))
    precision = levels.precision[:, thinned] * levels.mean.var()
    points = (levels.mean[:, thinned] * precision / (1 + precision)).T

    def start(size: int, index: int) -> State:
        centres = np.zeros((max(options.sizes) + 2, len(levels.mean)))
        if size:
            centres[:size] = seed_centres(points, size, index % 2 == 0, run.generator(size, index))
        weights = np.r_[np.arange(len(centres) - 2) < size, 1, 0.2 * options.singletons]
        scales = allowed_scales(options.fold_change)
        mixture = Mixture(centres, weights / weights.sum(), scales / scales.sum(axis=1)[:, None])
        return State(mixture, np.array(FIRST_STEP_LIMIT))

    starts = stack(start(size, index) for size in options.sizes for index in range(options.starts))
    trials = _iterate(starts, data, run, _ROUGH, PASSES * _TRIAL_STEPS)
    winners = trials.log_likelihood.reshape(-1, options.starts).argmax(axis=1)
    best = [take(trials.state, row * options.starts + at) for row, at in enumerate(winners)]
    tolerance = max(_ROUGH, options.tolerance)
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
        cast(starts, run),
        run,
        tolerance=tolerance * data.rows.count,
        max_iterations=-(-iterations // PASSES),
        lanes=run.plan.batch(1, count, each),
    )
    return Searched(ends.parameters, ends.objective, PASSES * ends.iterations, ends.converged)


def _count_parameters(sizes: np.ndarray, conditions: int, options: Options) -> np.ndarray:
    """A cluster has a weight, and a centre that sums to zero."""
    shared, narrow, wide = allowed_scales(options.fold_change).sum(axis=1)
    fixed = narrow - 1 + wide * options.singletons + (conditions - 1) * (options.depth is None)
    return sizes * conditions + (sizes > 0) * (shared - 1) + fixed
