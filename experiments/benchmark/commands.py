"""Whole commands at the sizes that users bring, with nothing compiled, beside the last release."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from experiments.benchmark.harness import RELEASE, Bench, Figure, Skipped

_TIMES = "--samples samples.tsv --cluster-by pattern"
# The data set, the command, and the goal for its speed over the release.
_COMMANDS = {
    "bsub_shift": (f"mixl prepared.tsv.gz {_TIMES} --level shift --time minute", 3),
    "tcell": (f"mixl expression.tsv {_TIMES} --level treatment --time hour --block donor", 3),
    "h3k27ac_lcl": (f"mbasic counts.tsv.gz {_TIMES} --family negbin", 2),
    "mbasic_sim_lognormal": ("mbasic counts.tsv.gz --samples samples.tsv --clusters 20", 1.5),
    "nltcs": ("loglinear table.tsv", 4),
    "plants": ("loglinear table.tsv.gz", 4),
}


def _words(bench: Bench, name: str) -> list[object]:
    if bench.quick:
        raise Skipped("has no quick form")
    folder = bench.shared(f"data/{name}")
    if name == "tcell":
        files = folder / "expression.tsv.gz", "--samples", folder / "samples.tsv"
        flags = "--condition=treatment,hour", "--block=donor", "--top=2000"
        bench.omiczoo("screen", *files, *flags, "--out", folder := bench.scratch / "screened")
    words = [folder / word if ".tsv" in word else word for word in _COMMANDS[name][0].split()]
    return [*words, "--out", bench.scratch / "out", "--force"]


def _case(name: str) -> Callable[[Bench], Iterator[Figure]]:
    def compare(bench: Bench) -> Iterator[Figure]:
        words = _words(bench, name)
        before, now = bench.release(*words).seconds, bench.omiczoo(*words).seconds
        yield Figure(f"{words[0]} on {name}", now, "s", note=f"{before:.1f} s at {RELEASE}")
        yield Figure("Its speed over the release", before / now, "×", _COMMANDS[name][1], "higher")

    compare.__name__ = name
    return compare


def growth(bench: Bench) -> Iterator[Figure]:
    """With each row ten times over. Noise is added, or else drawn again, so that none is a copy."""
    generator = np.random.default_rng(0)
    for name in ("bsub_shift", "h3k27ac_lcl", "mbasic_sim_lognormal"):
        command, path, *flags = _words(bench, name)
        rows = pd.read_csv(str(path), sep="\t", index_col=0)
        many = np.tile(rows.to_numpy(), (10, 1))
        many = (
            many + generator.normal(0, 0.1, many.shape)
            if command == "mixl"
            else generator.binomial(many.astype(int), 0.9)
        )
        larger = pd.DataFrame(many, columns=rows.columns).rename(index="row{}".format)
        larger.to_csv(bench.scratch / "larger.tsv", sep="\t", index_label="id")
        small, large = (
            bench.omiczoo(command, each, *flags) for each in (path, bench.scratch / "larger.tsv")
        )
        yield Figure(
            f"{name}, ten times the rows: time",
            large.seconds / small.seconds,
            "×",
            note=f"{large.seconds:.0f} s",
        )
        yield Figure(
            "And memory", large.gigabytes / small.gigabytes, "×", note=f"{large.gigabytes:.1f} GB"
        )


CASES = [*map(_case, _COMMANDS), growth]
