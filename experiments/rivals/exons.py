"""Coupled exons in simulated transcriptomes, whose reads often end early.

Parts: `errors`, with planted pairs and differences and then shuffled labels, and `scale`.
"""

import itertools
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import omiczoo as oz
from experiments.benchmark.harness import Bench
from experiments.replicates import Options, once, replicate
from experiments.studies.common import summarise

_STATES = np.array(list(itertools.product((0, 1), repeat=3)))
_ALTERNATIVE, _EXONS = (1, 3, 5), 7
PLANTED = "e1001_1100", "e3001_3100"


def transcriptome(
    folder: Path, genes: int, generator: np.random.Generator, libraries: int = 6
) -> pd.DataFrame:
    """Write isoforms.gtf, counts.tsv and samples.tsv. Returns what was planted in each gene.

    Each gene has three alternative exons. Reads start at the last exon, and those of the second
    condition stop sooner, after a length of transcript. So skipping lets a read reach further.
    """
    kinds = generator.choice(
        ["none", "coupled", "inclusion", "coupling"], genes, p=[0.7, 0.1, 0.1, 0.1]
    )
    later, lines, counts = np.arange(libraries) >= libraries // 2, [], {}
    for gene, kind in enumerate(kinds):
        spread = 0.25 * generator.lognormal(0, 0.4)
        logits = generator.normal(0, 1, 3) + generator.normal(0, spread, (libraries, 3))
        logits[:, 0] += 1.5 * later * (kind == "inclusion")
        ratio = 2.0 * ((kind == "coupled") | (later & (kind == "coupling")))
        odds = np.exp(
            logits @ _STATES.T + np.outer(ratio, (_STATES[:, 0] - 0.5) * (_STATES[:, 1] - 0.5))
        )
        depths = generator.lognormal(4.5, 1) * generator.lognormal(0, 0.3, (libraries, 1))
        means, isoforms = depths * odds / odds.sum(axis=1, keepdims=True), dict[tuple, np.ndarray]()
        for state, mean in zip(_STATES, means.T, strict=True):
            exons = [at for at in range(_EXONS) if at not in np.array(_ALTERNATIVE)[state == 0]]
            for length in range(2, len(exons) + 1):
                reach = np.exp(
                    -((np.array([[length - 2], [length - 1]]) / np.where(later, 4, 6)) ** 2)
                )
                share = reach[0] - reach[1] * (length < len(exons))
                key = tuple(exons[-length:])
                isoforms[key] = isoforms.get(key, 0) + generator.poisson(mean * share)
        for number, (key, reads) in enumerate(isoforms.items()):
            if reads.any():
                counts[f"g{gene}.{number}"] = reads
                tags = f'gene_id "g{gene}"; transcript_id "g{gene}.{number}";'
                lines += [
                    f"c{gene}\t.\texon\t{1000 * at + 1}\t{1000 * at + 100}\t.\t+\t.\t{tags}\n"
                    for at in key
                ]
    names = [f"library{at + 1}" for at in range(libraries)]
    (folder / "isoforms.gtf").write_text("".join(lines))
    pd.DataFrame.from_dict(counts, "index", columns=names).to_csv(
        folder / "counts.tsv", sep="\t", index_label="isoform"
    )
    sheet = pd.DataFrame({"sample": names, "condition": np.where(later, "treated", "control")})
    sheet.to_csv(folder / "samples.tsv", sep="\t", index=False)
    return pd.DataFrame({"kind": kinds}, [f"g{gene}" for gene in range(genes)])


def errors(genes: int, seed: int) -> list[dict]:
    generator = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        truth = transcriptome(folder, genes, generator)["kind"]
        fit = partial(oz.exon_coupling, folder / "isoforms.gtf", folder / "counts.tsv")
        sheet = pd.read_csv(folder / "samples.tsv", sep="\t")
        real, shuffled = fit(samples=sheet), fit(samples=sheet.assign(condition=list("ababab")))
    assert real.differences is not None and shuffled.differences is not None
    rows = []
    for claim, table, kinds in (
        ("coupled", real.pairs, ["coupled", "coupling"]),
        (
            "inclusion differs",
            real.differences.query("kind == 'inclusion'"),
            ["inclusion", "coupling"],
        ),
        ("coupling differs", real.differences.query("kind == 'coupling'"), ["coupling"]),
        ("any differs, labels shuffled", shuffled.differences, []),
    ):
        found = table[table["fdr"] <= 0.05]
        # A new coupling moves the inclusion of both its exons.
        right = (
            found["gene"].map(truth).isin(kinds)
            & found["first"].isin(PLANTED)
            & found["second"].isin(["", PLANTED[1]])
        )
        hit = truth.index[truth.isin(kinds[:1])].isin(found["gene"][right])
        rows.append(
            {
                "claim": claim,
                "found": len(found),
                "false_share": (~right).sum() / max(len(found), 1),
                "power": hit.mean() if kinds else np.nan,
            }
        )
    return rows


def _scale(genes: int) -> list[dict]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        transcriptome(folder, genes, np.random.default_rng(0))
        files = [folder / name for name in ("isoforms.gtf", "counts.tsv")]
        done = Bench(folder, False).omiczoo(
            "exons", *files, "--all", "--samples", folder / "samples.tsv", "--out", folder / "out"
        )
    return [{"claim": f"{genes:,} genes", "seconds": done.seconds, "gigabytes": done.gigabytes}]


def run(options: Options) -> pd.DataFrame:
    folder, tables = options.out / "exons", []
    if options.wants("errors"):
        rows = replicate(
            folder / "errors", options.count(10), partial(errors, 100 if options.quick else 1000)
        )
        tables.append(summarise(rows, ["claim"]))
    if options.wants("scale") and not options.quick:
        tables.append(pd.DataFrame(once(folder / "scale.json", partial(_scale, 10_000))))
    return pd.concat(tables) if tables else pd.DataFrame()
