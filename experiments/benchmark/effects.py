"""Effects beside DESeq2 and mashr, and from thousands of rows to a million."""

import json
from collections.abc import Iterator

import omiczoo as oz
from experiments.benchmark.harness import Bench, Figure, Skipped
from experiments.rivals.effects import rival

_FIT = """
import json, sys, time, omiczoo as oz
made = oz.simulate("effects", **json.loads(sys.argv[1]))
for _ in range(2):
    started = time.perf_counter()
    assert made.model.fit(made.data).converged
    print(time.perf_counter() - started)
"""


def rivals(bench: Bench) -> Iterator[Figure]:
    """The fits alone, without reading or writing. Ours includes compiling."""
    if bench.quick:
        raise Skipped("the rivals take minutes")
    size = {"genes": 20_000, "conditions": 24}
    first, again = map(float, bench.python("-c", _FIT, json.dumps(size)).stdout.split())
    yield Figure("20,000 genes in 24 conditions", first, "s")
    yield Figure("the same, once compiled", again, "s")
    oz.simulate("effects", seed=0, **size).save(folder := bench.scratch / "input")
    for method, goal in (("voom", None), ("DESeq2", 10), ("mashr", 30)):
        if found := rival(method, folder):
            yield Figure(
                f"{method}'s time over ours",
                found[1] / first,
                "x",
                goal,
                "higher",
                f"{found[1]:.0f} s",
            )


def scaling(bench: Bench) -> Iterator[Figure]:
    for rows in (300,) if bench.quick else (10**4, 10**5, 10**6):
        done = bench.python("-c", _FIT, json.dumps({"genes": rows}))
        yield Figure(
            f"{rows:,} rows in 12 samples, once compiled", float(done.stdout.split()[1]), "s"
        )
        yield Figure(f"{rows:,} rows in 12 samples, peak memory", done.gigabytes, "GB")


CASES = [rivals, scaling]
