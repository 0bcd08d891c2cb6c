"""The error rates of what `screen`, the sample checks, MIX_L and MBASIC claim."""

import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import omiczoo as oz
from experiments.claims.data import CHANGED, REAL, counts, followed, real, sheet_of, shuffled
from experiments.replicates import Options, replicate
from omiczoo.preprocessing.anova import benjamini_hochberg
from omiczoo.preprocessing.duplicates import without_duplicates
from omiczoo.preprocessing.samples import check_samples
from omiczoo.preprocessing.scale import scale_of

Row = tuple[str, str, float]  # the data, the measure and its value
Rows = Callable[[np.random.Generator], Iterator[Row]]

PATTERN = oz.MBASIC(family="negbin", cluster_by="pattern", clusters=4)
_COUNTS = ("fission", "tcell", "tamoxifen", "tcseq_atac", "marrow_atac", "h3k27ac_lcl")
VOOM = """
suppressMessages(library(edgeR))
a <- commandArgs(TRUE); sheet <- read.delim(a[2], colClasses = "factor")
counts <- read.delim(a[1], row.names = 1, check.names = FALSE)
y <- calcNormFactors(DGEList(counts))[readLines(a[3]), ]
design <- model.matrix(as.formula(a[4]), sheet)
fit <- eBayes(lmFit(voom(y, design), design))
top <- topTable(fit, coef = grep("^group", colnames(design)), number = Inf, sort.by = "none")
writeLines(format(top$P.Value, digits = 15))
"""


def run(options: Options) -> pd.DataFrame:
    parts: dict[str, tuple[int, Rows]] = {
        "designs": (20, designs),
        "limma": (1, limma),
        "screen": (40, shuffled_screen),
        "samples": (30, partial(samples, list(REAL))),
        "mixl": (40, mixl),
        "mbasic": (20, mbasic),
    }
    if options.quick:
        parts = {"designs": (1, designs), "samples": (1, partial(samples, ["simulated"]))}
    tables = []
    for name, (seeds, rows) in parts.items():
        if options.wants(name):
            folder = options.out / f"claims_{name}"
            table = replicate(folder, options.count(seeds), partial(_quietly, rows))
            table.to_csv(folder.with_suffix(".tsv"), sep="\t", index=False)
            if len(table):
                values = table.groupby(["data", "measure"], sort=False)["value"]
                tables.append(values.agg(["mean", "median", "max"]).reset_index().assign(part=name))
    return pd.concat(tables) if tables else pd.DataFrame()


def _quietly(rows: Rows, seed: int) -> list[dict]:
    with warnings.catch_warnings(action="ignore"):
        found = rows(np.random.default_rng(seed))
        return [{"data": data, "measure": measure, "value": float(x)} for data, measure, x in found]


def _errors(name: str, kept: pd.Series) -> Iterator[Row]:
    found = kept.to_numpy(bool)
    yield name, "false share", found[CHANGED:].sum() / max(found.sum(), 1)
    yield name, "power", found[:CHANGED].mean()


def _tests(data: oz.Matrix, **design: object) -> pd.DataFrame:
    return oz.screen(data, fdr=1, **design).tests  # type: ignore[arg-type]


def designs(generator: np.random.Generator) -> Iterator[Row]:
    """Each design with and without what it needs, at a false discovery rate of 5%."""
    hoarding, batches = counts(generator, batch=0, hoarded=0.5), counts(generator, batch=0.8)
    animals, formula = followed(generator), "~ factor(time) + strain"
    for name, tests in {
        "composition, TMM": _tests(hoarding),
        "composition, totals": _tests(hoarding, normalise="total"),
        "batches, formula": _tests(batches, formula="~ factor(batch) + condition"),
        "batches, ignored": _tests(batches),
        "subjects, named": _tests(animals, formula=formula, subject="animal"),
        "subjects, ignored": _tests(animals, formula=formula),
    }.items():
        yield from _errors(name, tests["fdr"] <= 0.05)


def limma(_: np.random.Generator) -> Iterator[Row]:
    """Against limma-voom with TMM, on the genes that `screen` tests."""
    if not shutil.which("Rscript"):
        return
    for name, formula in (
        ("fission", "~ group"),
        ("tcell", "~ group"),
        ("tcell", "~ donor + group"),
    ):
        data = real(name)
        ours = _tests(data, formula=formula.replace("donor", "factor(donor)")).dropna(subset="p")
        with tempfile.TemporaryDirectory() as folder:
            files = [Path(folder, file) for file in ("voom.R", "counts", "sheet", "genes")]
            files[0].write_text(VOOM)
            data.values[sheet_of(data).index].to_csv(files[1], sep="\t")
            sheet_of(data).to_csv(files[2], sep="\t")
            files[3].write_text("\n".join(ours.index) + "\n")
            printed = subprocess.check_output(["Rscript", *files, formula], text=True)
        theirs = pd.Series(np.array(printed.split(), float), ours.index)
        lists = ours["fdr"] <= 0.05, benjamini_hochberg(theirs.to_numpy()) <= 0.05
        yield f"{name} {formula}", "rank correlation", ours["p"].corr(theirs, method="spearman")
        yield (
            f"{name} {formula}",
            "overlap",
            (lists[0] & lists[1]).sum() / (lists[0] | lists[1]).sum(),
        )


def shuffled_screen(generator: np.random.Generator) -> Iterator[Row]:
    for name in _COUNTS[:-1]:
        tests = _tests(shuffled(real(name), generator), condition="group").dropna(subset="p")
        yield name, "share with p under 0.05", (tests["p"] < 0.05).mean()
        yield name, "share kept", (tests["fdr"] <= 0.05).mean()


def samples(names: Sequence[str], generator: np.random.Generator) -> Iterator[Row]:
    """Swap two samples, and give one as another's replicate with 1% of noise."""
    for name in names:
        data = real(name)
        data = oz.Matrix(data.values.iloc[:: 1 + len(data.values) // 20_000], data.samples)
        group, logs = data.factor("group"), scale_of(data) == "log"
        replicated = group[group.duplicated(keep=False)]
        one = generator.choice(replicated.index)
        other = generator.choice(replicated.index[replicated != group[one]])
        mate = generator.choice(replicated.index[replicated == group[one]].drop(one))
        swapped = replace(data, values=data.values.rename(columns={one: other, other: one}))
        problems = check_samples(swapped, ["group"])["problem"] != ""
        yield name, "swap found", problems[[one, other]].any()
        yield name, "sound samples named", (check_samples(data, ["group"])["problem"] != "").sum()
        noise = generator.normal(0, 0.01, len(data.values))
        copy = data.values[one] + noise if logs else (data.values[one] * np.exp(noise)).round()
        for measure, given in (
            ("copy found", data.values.assign(**{mate: copy})),
            ("sound samples dropped", data.values),
        ):
            kept = without_duplicates(replace(data, values=given), group, logs=logs)
            yield name, measure, given.shape[1] - kept.values.shape[1]


def mixl(generator: np.random.Generator) -> Iterator[Row]:
    """The strains do not differ, but their animals do."""
    data = followed(generator, differ=False)
    data = oz.screen(oz.Matrix(data.values.iloc[:300], data.samples), test="none").matrix
    for name, subject in (("subjects, named", "animal"), ("subjects, ignored", None)):
        fit = oz.MixL(level="strain", time="time", clusters=3, subject=subject).fit(data)
        yield name, "share with p under 0.05", (fit.differences["p"] < 0.05).mean()
        yield (
            name,
            "a table claims a difference",
            fit.summary()["description"]
            .str.contains("mut differs from|mut changes differently")
            .any(),
        )


def mbasic(generator: np.random.Generator) -> Iterator[Row]:
    for name in _COUNTS:
        data = real(name)
        covered = data.values[data.values.mean(axis=1) >= 20]
        data = oz.Matrix(covered.iloc[:: 1 + len(covered) // 6000], data.samples)
        fit = replace(PATTERN, condition="group").fit(shuffled(data, generator))
        yield f"{name}, shuffled", "share called", (fit.calls != 2).any(axis=1).mean()
    batches = counts(generator, batch=0.8)
    for name, block in (("batches, block", "batch"), ("batches, ignored", None)):
        fit = replace(PATTERN, clusters=2, fold_change=1.2, block=block).fit(batches)
        yield from _errors(name, (fit.calls != 2).any(axis=1))
