"""Effects against edgeR, limma-voom, DESeq2 and mashr, and its calibration.

The parts are `unseen`, `shuffled` and `simulated`. MASHR_RSCRIPT names an Rscript that has mashr,
if the usual one does not. A rival that is not installed is passed over.
"""

import os
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import omiczoo as oz
from experiments.claims.data import REAL, real, sheet_of, shuffled
from experiments.replicates import Options, replicate

Row = tuple[str, str, str, float]  # the data, the method, the measure and its value

RIVALS = {"edgeR": "edgeR", "voom": "edgeR", "DESeq2": "DESeq2", "mashr": "mashr"}  # and packages
COUNTS = ("fission", "tcell", "marrow_atac")
SCENARIOS: dict[str, dict[str, Any]] = {
    "2 conditions, 2 replicates": {"conditions": 2, "replicates": 2},
    "4 conditions, 3 replicates": {},
    "12 conditions, 2 replicates": {"conditions": 12, "replicates": 2},
    "all genes change, 2 replicates": {"changed": 1, "replicates": 2},
    "all genes change, 3 replicates": {"changed": 1},
    "all genes change, 15 reads": {"changed": 1, "mean_count": 15},
}


def run(options: Options) -> pd.DataFrame:
    parts: dict[str, tuple[int, Callable[[int], Iterator[Row]]]] = {
        "unseen": (2, unseen),
        "shuffled": (20, shuffles),
        "simulated": (5, partial(simulated, list(SCENARIOS))),
    }
    if options.quick:
        parts = {"simulated": (1, partial(simulated, list(SCENARIOS)[:1]))}
    tables = []
    for name, (seeds, rows) in parts.items():
        if options.wants(name):
            folder = options.out / f"rivals_effects_{name}"
            table = replicate(folder, options.count(seeds), partial(_quietly, rows))
            table.to_csv(folder.with_suffix(".tsv"), sep="\t", index=False)
            values = table.groupby(["data", "method", "measure"], sort=False)["value"]
            tables.append(values.mean().reset_index().assign(part=name))
    return pd.concat(tables) if tables else pd.DataFrame()


def _quietly(rows: Callable[[int], Iterator[Row]], seed: int) -> list[dict]:
    with warnings.catch_warnings(action="ignore"):
        return [
            dict(zip(("data", "method", "measure", "value"), row, strict=True))
            for row in rows(seed)
        ]


def rival(method: str, folder: Path) -> tuple[pd.DataFrame, float] | None:
    """Its table and seconds, for the folder's counts.tsv and samples.tsv. mashr follows voom."""
    program = os.environ.get("MASHR_RSCRIPT", "Rscript") if method == "mashr" else "Rscript"
    check = [program, "-e", f"library({RIVALS[method]})"]
    if not shutil.which(program) or subprocess.run(check, capture_output=True).returncode:
        return None
    files = [folder / name for name in ("counts.tsv", "samples.tsv", "found.tsv")]
    script = Path(__file__).with_suffix(".R")
    printed = subprocess.run(
        [program, script, method, *files], capture_output=True, text=True, check=True
    )
    return pd.read_csv(files[2], sep="\t", index_col=0, converters={0: str}), float(
        printed.stdout.split()[-1]
    )


def unseen(seed: int) -> Iterator[Row]:
    """Fit the odd replicates and predict the even ones; with the seed 1, another half."""
    for name in COUNTS:
        data = real(name)
        sheet = sheet_of(data).assign(condition=sheet_of(data)["group"])
        number = (
            sheet["replicate"].astype(int)
            if "replicate" in sheet
            else sheet.groupby("group").cumcount() + 1
        )
        fitted = (
            (number % 2 == 1) if not seed else number <= 2 if number.max() == 3 else number % 2 == 0
        )
        rows = data.values[data.values.mean(axis=1) >= 10]
        counts = rows[rows.index.isin(rows.sample(min(len(rows), 6000), random_state=0).index)]
        own = oz.Matrix(counts[sheet.index[fitted]], sheet[fitted])
        found = {
            "Effects": oz.Effects().fit(own).effects,
            "Effects, ratios": oz.Effects(normalise="ratios").fit(own).effects,
        }
        with tempfile.TemporaryDirectory() as folder:
            own.values.to_csv(Path(folder, "counts.tsv"), sep="\t")
            sheet[fitted].to_csv(Path(folder, "samples.tsv"), sep="\t")
            found |= {
                method: result[0] for method in RIVALS if (result := rival(method, Path(folder)))
            }
        for method, table in found.items():
            for measure, value in _scores(
                counts[sheet.index[~fitted]], sheet["condition"], table
            ).items():
                yield f"{name}, half {seed + 1}", method, measure, value


def _scores(counts: pd.DataFrame, condition: pd.Series, found: pd.DataFrame) -> dict[str, float]:
    """The share of the unseen squared changes that is explained, and the longest list from the top
    of the ranking in which at most 5% of the signs are reversed.
    """
    logs = np.log(counts + 0.5)
    depth = np.exp(logs.sub(logs.mean(axis=1), axis=0).median())
    means, first = np.log2(counts / depth + 2).T.groupby(condition).mean().T, condition.iloc[0]
    truth = means.drop(columns=first).sub(means[first], axis=0).add_suffix(f" - {first}").stack()
    found = found.set_index("contrast", append=True).reindex(truth.index)
    change = found["log2_fold_change"].fillna(0)
    order = np.lexsort((-change.abs(), found["lfsr"].fillna(1)))
    ranks, reversals = (
        np.arange(1, len(truth) + 1),
        (change * truth <= 0).to_numpy()[order].cumsum(),
    )
    explained = 1 - ((change - truth) ** 2).sum() / (truth**2).sum()
    return {"explained": explained, "replicated": ranks[reversals <= 0.05 * ranks].max(initial=0)}


def shuffles(seed: int) -> Iterator[Row]:
    for name in REAL:
        data = real(name)
        data = oz.Matrix(data.values.iloc[:: 1 + len(data.values) // 3000], data.samples)
        fit = oz.Effects(condition="group").fit(shuffled(data, np.random.default_rng(seed)))
        yield name, "Effects", "any gene called", float(fit.metrics["changed"] > 0)


def simulated(names: list[str], seed: int) -> Iterator[Row]:
    for name in names:
        made = oz.simulate("effects", seed=seed, genes=4000, outliers=0.005, **SCENARIOS[name])
        table = (
            made.model.fit(made.data)
            .effects.assign(truth=made.truth.to_numpy().ravel())
            .dropna(subset="lfsr")
        )
        called, change = table["lfsr"] < 0.05, table["log2_fold_change"]
        covered = (change - table["truth"]).abs() <= 1.645 * table["sd"]
        yield name, "Effects", "wrong signs", (change * table["truth"] <= 0)[called].mean()
        yield name, "Effects", "covered", covered.mean()
        yield name, "Effects", "covered, of true changes", covered[table["truth"] != 0].mean()
