"""Count what would keep an accelerator waiting. Run as a script, since it patches JAX.

    python -m experiments.benchmark.counting MODEL SIMULATOR_OPTIONS SETTINGS

A round trip is a call of a compiled kernel from the host. A sequential step is one trip through
the body of any loop, or the iteration itself.
"""

import functools
import json
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax

import omiczoo as oz

# Where each loop takes its body.
_BODIES = {"scan": 0, "map": 0, "while_loop": 1, "fori_loop": 2}


class _Reached(BaseException):
    """Carries one iteration out of a fit."""


def round_trips(model: str) -> int:
    """In a whole fit of the model's small example. Must run before any kernel is imported."""
    calls: list[None] = []
    jit = jax.jit

    def counted_jit(function: Callable[..., Any] | None = None, **options: Any) -> Any:
        if function is None:
            return functools.partial(counted_jit, **options)
        compiled = jit(function, **options)

        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            result = compiled(*arguments, **named)
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result)):
                calls.append(None)
            return result

        vars(call).update(eval_shape=compiled.eval_shape)
        return call

    jax.jit = counted_jit  # type: ignore[assignment]
    example = oz.simulate(model)
    calls.clear()
    example.model.fit(example.data)
    return len(calls)


def sequential_steps(model: str, size: dict[str, Any], settings: dict[str, Any]) -> int | None:
    """In a fit's first iteration or sweep, of one start or chain. None if it uses no driver."""
    from omiczoo.inference import em, mcmc
    from omiczoo.inference.trees import take

    def iterate(kernel: Any, chunk: int, batched: bool, data: Any, batch: Any, *_: Any) -> None:
        raise _Reached(kernel.step, data, take(batch.parameters, 0))

    def sweep(sampler: Any, chunk: int, key: Any, data: Any, state: Any, span: Any) -> None:
        raise _Reached(sampler.step, key, data, state, mcmc.Clock(span[2], span[2]))

    def together(sampler: Any, chunk: int, keys: Any, data: Any, states: Any, span: Any) -> None:
        sweep(sampler, chunk, keys[0], data, take(states, 0), span)

    if model != "csimm":  # whose EM only starts the chains
        vars(em).update(_jitted=lambda: iterate)
    vars(mcmc).update(_sweep=sweep, _sweep_together=together)
    example = oz.simulate(model, **size)
    try:
        replace(example.model, **settings).fit(example.data)
    except _Reached as reached:
        return _count_trips(*reached.args)
    return None


def _count_trips(step: Callable[..., Any], *arguments: Any) -> int:
    trips = [None]

    def ticking(loop: Callable[..., Any], place: int) -> Callable[..., Any]:
        def counted_loop(*given: Any, **named: Any) -> Any:
            def body(*inputs: Any) -> Any:
                jax.debug.callback(lambda: trips.append(None))
                return given[place](*inputs)

            return loop(*given[:place], body, *given[place + 1 :], **named)

        return counted_loop

    for name, place in _BODIES.items():
        setattr(jax.lax, name, ticking(getattr(jax.lax, name), place))
    jax.clear_caches()
    with jax.enable_x64(True):
        jax.block_until_ready(jax.jit(step)(*arguments))
    jax.effects_barrier()
    return len(trips)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, *choices = sys.argv[1:]
    print(json.dumps([round_trips(name), sequential_steps(name, *map(json.loads, choices))]))
