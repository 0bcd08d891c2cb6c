"""Run the benchmark's cases, resuming where an earlier run stopped."""

import sys
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from importlib import import_module
from pathlib import Path

import pandas as pd

from experiments.benchmark.harness import Bench, Figure, Skipped
from experiments.replicates import Options, once
from omiczoo.core.zoo import MODELS


def run(options: Options) -> pd.DataFrame:
    """Each area's module lists its `CASES`: functions of a Bench that yield Figures."""
    rows, out, quick, only = [], options.out, options.quick, options.only
    for area in (*MODELS, "biology", "startup", "commands", "plans"):
        if only and area not in {name.partition(".")[0] for name in only}:
            continue
        for case in import_module(f"experiments.benchmark.{area}").CASES:
            name = f"{area}.{case.__name__}"
            if only and area not in only and name not in only:
                continue
            path = out / "cases" / f"{name}.json"
            try:
                figures = [Figure(*each) for each in once(path, partial(_measure, case, quick))]
            except Skipped as reason:
                print(f"Skipped {name}: {reason}", file=sys.stderr)
                continue
            rows += [{"case": name, **figure._asdict(), "met": figure.met} for figure in figures]
    table = pd.DataFrame(rows, columns=["case", *Figure._fields, "met"])
    table.to_csv(out / "benchmark.tsv", sep="\t", index=False)
    return table


def _measure(case: Callable[[Bench], Iterable[Figure]], quick: bool) -> list[Figure]:
    print(f"Measuring {case.__module__}.{case.__name__}", file=sys.stderr, flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        return list(case(Bench(Path(scratch), quick)))
