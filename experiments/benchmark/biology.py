"""The steps around a fit: scoring promoters, and reading a large matrix."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import omiczoo as oz
from experiments.benchmark.harness import Bench, Figure

_READERS = {
    "omiczoo": "import omiczoo; values = omiczoo.read_matrix(sys.argv[1]).values",
    "pandas": "import pandas; values = pandas.read_csv(sys.argv[1], sep='\\t', index_col=0)",
}


def motif_scoring(bench: Bench) -> Iterator[Figure]:
    promoters: Path | dict[str, str]
    motifs: Path | dict[str, np.ndarray]
    if bench.quick:
        generator = np.random.default_rng(0)
        promoters = {f"g{i}": "".join(generator.choice(list("ACGT"), 500)) for i in range(50)}
        motifs = {f"m{i}": generator.dirichlet(np.ones(4), 6 + i) for i in range(5)}
    else:
        promoters = bench.shared("data/yeast_motifs/promoters_500bp.fa.gz")
        motifs = bench.shared("data/yeast_motifs/jaspar2024_fungi.transfac")
    timing = bench.time(lambda: oz.score_motifs(promoters, motifs).to_numpy(), repeats=1)
    what = "Score {:,} promoters against {:,} motifs".format(*timing.result.shape)
    yield Figure(what, timing.first, "s", goal=20, note="both strands, reading the files included")


def reading(bench: Bench) -> Iterator[Figure]:
    rows, path = 2_000 if bench.quick else 1_000_000, bench.scratch / "matrix.tsv"
    _write_expression(path, rows, columns=60)
    sums = []
    for name, code in _READERS.items():
        done = bench.python("-c", f"import sys; {code}; print(values.iloc[::7].sum().sum())", path)
        sums.append(float(done.stdout))
        what = f"Read a TSV of {rows:,} × 60 values, {name}"
        yield Figure(what, done.seconds, "s", note="a new process, imports included")
        yield Figure(f"{what}: peak memory", done.gigabytes, "GB")
    path.unlink()
    if not np.isclose(sums[0], sums[1]):
        raise RuntimeError(f"The readers disagree: their values sum to {sums}.")


def _write_expression(path: Path, rows: int, columns: int, block: int = 1000) -> None:
    """One block of values under ever new ids, since formatting takes longer than reading."""
    values = np.random.default_rng(0).normal(8, 2, (block, columns))
    lines = ["\t".join(f"{value:.4f}" for value in row) for row in values]
    with path.open("w") as file:
        file.write("\t".join(["id", *(f"s{column}" for column in range(columns))]) + "\n")
        file.writelines(f"g{row}\t{lines[row % block]}\n" for row in range(rows))


CASES = [motif_scoring, reading]
