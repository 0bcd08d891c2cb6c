"""State-space clustering: a mixture over units, with each condition's state summed out.

A group is a cluster, or a node of the singletons' quadrature. Both passes here walk through the
conditions, so nothing of size units × groups × conditions is ever held, unless they are asked to
take them `at_once`, as suits an accelerator.
"""

from functools import partial
from itertools import combinations
from math import comb

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

FLOOR = 1e-6  # the least probability of a state
_FACTORS = 6  # how many numbers above FLOOR float32 can multiply
_MOST_NODES = 36

Profiles = Float[Array, "groups conditions states"]
Likelihood = Float[Array, "conditions states units"]


def singleton_nodes(states: int) -> Float[np.ndarray, "nodes states"]:
    """An even lattice inside the simplex: the values that a singleton's p_i is summed over."""
    sizes = [n for n in range(2, 11) if comb(n + states - 1, n) <= _MOST_NODES]
    steps = max(sizes, default=1)
    bars = np.array(list(combinations(range(steps + states - 1), states - 1)))[::-1]
    counts = np.diff(bars, prepend=-1, append=steps + states - 1) - 1
    return (counts + 0.5) / (steps + states / 2)


def with_nodes(profiles: Profiles) -> Profiles:
    """Append the nodes, as groups that have the same probabilities in every condition."""
    nodes = jnp.asarray(singleton_nodes(profiles.shape[-1]), profiles.dtype)
    return jnp.concatenate([profiles, jnp.repeat(nodes[:, None], profiles.shape[1], axis=1)])


def _mix(
    probabilities: Float[Array, "groups states"], likelihood: Float[Array, "states units"]
) -> Float[Array, "groups units"]:
    # Unrolled, this fuses into its consumer. A product of such thin matrices would not.
    terms = (probabilities[:, state, None] * row for state, row in enumerate(likelihood))
    return sum(terms, start=jnp.zeros((), likelihood.dtype))


def _log_groups(
    profiles: Profiles, likelihood: Likelihood, at_once: bool
) -> Float[Array, "groups units"]:
    if at_once:
        return jnp.log(jax.vmap(_mix, (1, 0))(profiles, likelihood)).sum(axis=0)
    groups, conditions, states = profiles.shape
    runs = -(-conditions // _FACTORS)
    length = -(-conditions // runs)

    def in_runs(array: Array, neutral: float) -> Array:
        padding = (0, runs * length - conditions), (0, 0), (0, 0)
        return jnp.pad(array, padding, constant_values=neutral).reshape(runs, -1, *array.shape[1:])

    def add(total: Array, run: tuple[Array, Array]) -> tuple[Array, None]:
        # One logarithm serves a run of conditions.
        product = _mix(run[0][0], run[1][0])
        for index in range(1, length):
            product *= _mix(run[0][index], run[1][index])
        return total + jnp.log(product), None

    zero = jnp.zeros((groups, likelihood.shape[-1]), likelihood.dtype)
    inputs = in_runs(profiles.swapaxes(0, 1), 1 / states), in_runs(likelihood, 1)
    return jax.lax.scan(add, zero, inputs)[0]


def gradients(
    profiles: Profiles,
    likelihood: Likelihood,
    weights: Float[Array, "groups units"],
    counted: Float[Array, "conditions units"] | None = None,
    at_once: bool = False,
) -> tuple[Profiles, Likelihood]:
    """The gradients of Σ weights × log_groups, in the profiles and in the likelihood.

    With responsibilities as weights, each gradient times its argument is an expectation: of the
    states' counts in each group, and of each unit's states. Only `counted` cells enter the first.
    """

    def one(condition: tuple[Array, Array, Array | None]) -> tuple[Array, Array]:
        probabilities, likelihood, counted = condition
        ratio = weights / _mix(probabilities, likelihood)
        rows = likelihood if counted is None else likelihood * counted
        # Matrix-vector products, which ran three times faster than thin matrix products.
        by_group = jnp.stack([ratio @ row for row in rows])
        return by_group, jnp.stack([column @ ratio for column in probabilities.T])

    inputs = profiles.swapaxes(0, 1), likelihood, counted
    by_group, by_unit = jax.vmap(one)(inputs) if at_once else jax.lax.map(one, inputs)
    return by_group.transpose(2, 0, 1), by_unit


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def log_groups(
    profiles: Profiles, likelihood: Likelihood, at_once: bool = False
) -> Float[Array, "groups units"]:
    """log Π_k Σ_s w_jks f_s: each unit's log-density in each group."""
    return _log_groups(profiles, likelihood, at_once)


log_groups.defvjp(
    lambda *inputs: (_log_groups(*inputs), inputs[:2]),
    lambda at_once, inputs, weights: gradients(inputs[0], inputs[1], weights, None, at_once),
)
