"""The CPU's plan against the accelerator's, by counts that need no accelerator."""

import json
from collections.abc import Iterator
from typing import Any

from experiments.benchmark.harness import Bench, Figure

# The simulator's options and the model's settings, at the size of each paper's data.
_SIZES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "mixl": ({"genes": 20_000}, {"clusters": 9}),
    "mbasic": ({"loci": 10_290, "conditions": 60, "clusters": 24}, {"clusters": 24}),
    "csimm": ({"genes": 5685, "clusters": 30, "local_clusters": 8, "contexts": 4}, {}),
    "loglinear": ({}, {}),
}


def counts(bench: Bench) -> Iterator[Figure]:
    for model in ["loglinear"] if bench.quick else _SIZES:
        for plan in ("cpu", "accelerator"):
            script = "-m", "experiments.benchmark.counting", model, *map(json.dumps, _SIZES[model])
            trips, steps = json.loads(bench.python(*script, OMICZOO_PLAN=plan).stdout)
            yield Figure(f"{model}, {plan} plan: round trips in the example's fit", trips)
            if steps is not None:
                yield Figure(f"{model}, {plan} plan: sequential steps in an iteration", steps)


CASES = [counts]
