"""From observations to a chosen model: jointly, or by one of the paper's two-stage baselines."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from omiczoo.inference.mbasic.observations import Observations
from omiczoo.inference.mbasic.value import baselines
from omiczoo.inference.mbasic.value.e_step import Units, describe
from omiczoo.inference.mbasic.value.kernel import Kernel
from omiczoo.inference.mbasic.value.layout import place
from omiczoo.inference.mbasic.value.local_search import describe_units, with_free_singletons
from omiczoo.inference.mbasic.value.selection import Candidate, Options, place_for_em, search
from omiczoo.inference.mbasic.value.starts import EmissionStart, start_emission
from omiczoo.inference.runtime import Run
from omiczoo.models.mbasic.value.density import Parameters, Spec

METHODS = ("joint", "pe-mc", "se-mc", "se-hc")


class Outcome(NamedTuple):
    """The chosen model, with its clusters in order of size, and all that were tried."""

    parameters: Parameters
    ties: Int[np.ndarray, "clusters conditions"]
    units: Units
    tried: list[Candidate]
    chosen: int
    limits: Float[np.ndarray, "2 parameters samples components"]
    first_stage: Candidate | None = None


def fit(
    spec: Spec, method: str, observations: Observations, options: Options, run: Run
) -> Outcome | None:
    """A process that does not lead does its share of the work, and gets None."""
    start, first = _start(spec, observations, run), None
    if method != "joint":
        first = baselines.first_stage(spec.emission, observations, start, options, run)
        estimated = first.solution.state.parameters
        start = start._replace(theta=estimated.theta, shares=estimated.shares)
    if not method.startswith("se-"):
        kernel = Kernel(spec, frozen=method == "pe-mc")
        outcome = _by_mixture(kernel, observations, start, options, run)
        return outcome and outcome._replace(first_stage=first)

    calls, signal = baselines.call_states(spec.emission, estimated, observations, run)
    kernel = Kernel(baselines.of_states(spec))
    second = _by_tree if method == "se-hc" else _by_mixture
    outcome = second(kernel, calls, _start(kernel.spec, calls, run), options, run)
    return outcome and outcome._replace(
        parameters=outcome.parameters._replace(theta=start.theta, shares=start.shares),
        units=outcome.units._replace(signal=signal),
        limits=start.limits,
        first_stage=first,
    )


def apply(
    spec: Spec,
    method: str,
    draws: list[Parameters],
    prevalence: Float[np.ndarray, "conditions states"] | None,
    observations: Observations,
    run: Run,
) -> Units:
    """Describe any units, averaged over `draws`. SE calls states at each one's `prevalence`."""
    if prevalence is not None:
        first = draws[0]._replace(profiles=prevalence[None], weights=np.ones(1), own=None)
        observations, _ = baselines.call_states(spec.emission, first, observations, run)
        spec = baselines.of_states(spec)
        blank = start_emission(spec.emission, observations)
        draws = [draw._replace(theta=blank.theta, shares=blank.shares) for draw in draws]
    kernel, data = Kernel(spec), place(spec.emission, observations, len(draws[0].profiles), run)
    described = (
        describe_units(kernel, data, with_free_singletons(kernel, data, run.cast(draw)))
        for draw in draws
    )
    mean = next(described)
    for count, units in enumerate(described, 2):
        mean = _blend(mean, units, 1 / count)
    if method == "se-hc":
        labels = baselines.nearest(draws[0].profiles, observations)
        mean = mean._replace(log_membership=baselines.certain(labels, len(draws[0].profiles)))
    return mean


def _blend(mean: Units, new: Units, share: float) -> Units:
    kept, added = np.log1p(-share), np.log(share)
    return Units(
        np.logaddexp(mean.log_likelihood + kept, new.log_likelihood + added),
        np.logaddexp(mean.log_membership + kept, new.log_membership + added),
        mean.states + share * (new.states - mean.states),
        mean.signal + share * (new.signal - mean.signal),
    )


def _start(spec: Spec, observations: Observations, run: Run) -> EmissionStart:
    return run.from_first(EmissionStart, partial(start_emission, spec.emission, observations))


def _by_mixture(
    kernel: Kernel, observations: Observations, start: EmissionStart, options: Options, run: Run
) -> Outcome | None:
    data = place_for_em(kernel, observations, start, max(options.sizes), run)
    tried = search(kernel, observations, data, start, options, run)
    chosen = _choose(tried, options)
    parameters = tried[chosen].solution.state.parameters
    blocked = jax.block_until_ready(describe(kernel.spec, data, parameters))
    # Let the data go before the results are copied, which lowers the peak of memory.
    rows = replace(data.rows, blocks=None)  # type: ignore[arg-type]
    del data
    units = Units(*(rows.join_at_first(part, run) for part in blocked))
    if not run.leads:
        return None
    return _in_order(tried, chosen, units, rows.join(parameters.own), start.limits)


def _by_tree(
    kernel: Kernel, calls: Observations, start: EmissionStart, options: Options, run: Run
) -> Outcome | None:
    if not run.leads:
        return None
    run = run.alone  # the tree is built on the host, so other devices have nothing to add
    data = place(kernel.spec.emission, calls, max(options.sizes), run)
    tried, labels = baselines.cut_tree(kernel, calls, data, start, options.sizes, run)
    chosen = _choose(tried, options)
    units = describe_units(kernel, data, tried[chosen].solution.state.parameters)
    membership = baselines.certain(labels[chosen], max(options.sizes))
    return _in_order(tried, chosen, units._replace(log_membership=membership), None, start.limits)


def _choose(tried: list[Candidate], options: Options) -> int:
    return int(np.argmin([model.score(options.penalty) for model in tried]))


def _in_order(tried: list[Candidate], chosen: int, units: Units, own: Any, limits: Any) -> Outcome:
    """Drop the spare clusters, and put the largest first."""
    state, clusters = tried[chosen].solution.state, tried[chosen].clusters
    weights, capacity = state.parameters.weights, len(state.ties)
    sizes = np.bincount(units.log_membership.argmax(axis=0), minlength=clusters)[:clusters]
    order = np.lexsort((-weights[:clusters], -sizes))
    parameters = state.parameters._replace(
        profiles=state.parameters.profiles[order],
        weights=np.concatenate([weights[order], weights[capacity:]]),
        own=own,
    )
    units = units._replace(log_membership=units.log_membership[[*order, -1]])
    return Outcome(parameters, state.ties[order], units, tried, chosen, limits)
