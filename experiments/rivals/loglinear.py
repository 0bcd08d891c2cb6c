"""Log-linear graphs and scores beside pgmpy's hill climbing, and the graph's error rates.

Parts: `networks`, `unseen` (more networks, drawn from pgmpy's own files), `errors`, `inclusion`,
`laml`, `scores` and `scale`. Without pgmpy, its rows and the part `unseen` are left out.
"""

import gzip
import itertools
import json
import logging
import os
import re
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit, rel_entr

import omiczoo as oz
from experiments.benchmark.harness import Bench
from experiments.replicates import Options, once, replicate
from experiments.studies.common import fit_quietly, summarise
from omiczoo.inference.loglinear.independence import cross_tabulate
from omiczoo.inference.loglinear.wide.imputation import complete
from omiczoo.io.coerce import as_table
from omiczoo.loglinear.evidence import weigh_evidence
from omiczoo.models.loglinear.rows import Rows

Edges = set[frozenset[str]]
Design = Callable[[np.random.Generator], tuple[Any, Edges]]

NETWORKS = "asia", "sachs", "child", "alarm"
UNSEEN = "survey", "insurance", "water", "hailfinder"
_CLEAR = 1e-6  # the p-value of a clear edge, given all the true neighbours of its ends
_BINS = [0, 0.05, 0.25, 0.75, 0.95, 1]


def _data(relative: str) -> Path:
    return Path(os.environ["OMICZOO_DATA"]) / "data" / relative


def _edges(ends: Any) -> Edges:
    return set(map(frozenset, ends))


def _wrong(found: Edges, truth: Edges) -> dict[str, int]:
    return {"true": len(found & truth), "false": len(found - truth), "missed": len(truth - found)}


def _observations(table: oz.Table) -> pd.DataFrame:
    cells = table.cells
    return (
        cells.loc[cells.index.repeat(cells["count"])].drop(columns="count").reset_index(drop=True)
    )


def _command(table: Path, *flags: object) -> dict[str, Any]:
    """Run the whole command with an empty compilation cache."""
    with tempfile.TemporaryDirectory() as scratch:
        out, before = Path(scratch) / "out", resource.getrusage(resource.RUSAGE_CHILDREN)
        process = Bench(Path(scratch), False).omiczoo("loglinear", table, "--out", out, *flags)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        fit = oz.load(out)
        summary = json.loads((out / "summary.json").read_text())
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return {
        "fit": fit,
        "cv_score": summary.get("cv_score"),
        "cost": {"cpu_seconds": seconds, "gigabytes": process.gigabytes},
    }


def _hill_climbing(train: oz.Table, test: oz.Table, truth: Edges) -> dict[str, Any]:
    """BIC chooses the arcs. The score is under the BDeu posterior mean, with 5 prior counts."""
    from pgmpy.causal_discovery import HillClimbSearch

    logging.getLogger("pgmpy").setLevel(logging.ERROR)
    rows, unseen, started = _observations(train), _observations(test), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        search = HillClimbSearch(scoring_method="bic-d", return_type="dag", show_progress=False)
        dag = nx.DiGraph(search.fit(rows).causal_graph_.edges())
    seconds, score = time.process_time() - started, 0.0
    dag.add_nodes_from(rows)
    for child in rows:
        levels = {name: rows[name].cat.categories for name in (*dag.predecessors(child), child)}
        cells = [
            tuple(levels[n].get_indexer(each[n].astype(str)) for n in levels)
            for each in (rows, unseen)
        ]
        shape = [*map(len, levels.values())]
        counts = np.full(shape, 5 / np.prod(shape))
        np.add.at(counts, cells[0], 1)
        score += np.log(counts / counts.sum(axis=-1, keepdims=True))[cells[1]].mean()
    wrong = _wrong(_edges(nx.moral_graph(dag).edges), truth)
    return {"method": "hill climbing", **wrong, "score": score, "cpu_seconds": seconds}


def _ours(train: oz.Table, test: oz.Table, truth: Edges, seed: int) -> dict[str, Any]:
    fit = fit_quietly(oz.LogLinear(), train, seed)
    return {
        "method": "omiczoo",
        **_wrong(_edges(fit.graph().edges), truth),
        "score": fit.score(test),
    }


def _network(name: str, seed: int) -> list[dict]:
    folder = _data(f"networks/{name}")
    train, test = (oz.read_table(folder / f"{stem}.tsv.gz") for stem in ("table", "test"))
    truth = _edges(pd.read_csv(folder / "true_edges.tsv", sep="\t").iloc[:, :2].to_numpy())
    rows = [_ours(train, test, truth, seed)]
    if seed == 0:
        rows[0] |= _command(folder / "table.tsv.gz")["cost"]
        rows += [_hill_climbing(train, test, truth)] if find_spec("pgmpy") else []
    return rows


def _unseen(name: str, seed: int) -> list[dict]:
    from pgmpy.readwrite import BIFReader

    text = gzip.decompress(
        (files("pgmpy.utils") / "example_models" / f"{name}.bif.gz").read_bytes()
    )
    model, generator = BIFReader(string=text.decode()).get_model(), np.random.default_rng(seed)
    codes: dict[str, np.ndarray] = {}
    for child in nx.lexicographical_topological_sort(model):
        table = model.get_cpds(child)
        p = np.moveaxis(table.values, 0, -1)[tuple(codes[parent] for parent in table.variables[1:])]
        codes[child] = np.argmax(
            generator.random((25_000, 1)) * p.sum(-1, keepdims=True) < p.cumsum(-1), axis=1
        )
    # Both parts declare every level that either has, so that a rare one can be scored.
    rows = pd.DataFrame(codes).astype(str).astype("category")
    rows = rows.loc[:, rows.nunique() > 1]
    train, test = as_table(rows[:5000], None), as_table(rows[5000:], None)
    truth = _edges(nx.moral_graph(nx.DiGraph(model.edges())).edges)
    return [_ours(train, test, truth, seed), _hill_climbing(train, test, truth)]


def _independent(shares: list[list[float]], total: int, generator: np.random.Generator) -> Any:
    columns = {f"x{i}": generator.choice(len(p), total, p=p) for i, p in enumerate(shares)}
    return pd.DataFrame(columns), set()


def _chain(
    factors: int, levels: int, total: int, strength: float, generator: np.random.Generator
) -> Any:
    seed = int(generator.integers(2**31))
    drawn = oz.simulate(
        "loglinear",
        factors=factors,
        levels=levels,
        observations=total,
        strength=strength,
        seed=seed,
    )
    return drawn.data, _edges(term.split(":") for term in drawn.truth.query("order == 2").index)


def _ising(
    graph: nx.Graph,
    sizes: Callable[..., np.ndarray],
    field: float,
    total: int,
    generator: np.random.Generator,
) -> Any:
    """Each row is the end of its own Gibbs chain."""
    upper = np.triu(nx.to_numpy_array(graph)) * sizes(generator, (len(graph),) * 2)
    spins = generator.choice([-1.0, 1.0], (len(graph), total))
    for _, (factor, row) in itertools.product(range(60), enumerate(upper + upper.T)):
        spins[factor] = 2.0 * (generator.random(total) < expit(2 * (field + row @ spins))) - 1
    truth = _edges((f"x{a}", f"x{b}") for a, b in np.argwhere(upper))
    return pd.DataFrame((spins.T > 0).astype(int)).add_prefix("x"), truth


def _signed(generator: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    return generator.uniform(0.15, 0.4, shape) * generator.choice([-1, 1], shape)


def _with_gaps(design: Design, generator: np.random.Generator) -> Any:
    table, truth = design(generator)
    rows = _observations(table)
    return rows.mask(generator.random(rows.shape) < 0.1), truth


_GENES = [[1 - p, p] for p in np.geomspace(0.3, 0.015, 25).tolist()]
_RARE = [[0.97, 0.03], [0.5, 0.5], [0.8, 0.18, 0.02], [0.4, 0.3, 0.28, 0.02], [0.9] + [0.02] * 5]
_GRID = nx.grid_2d_graph(4, 4)
DESIGNS: dict[str, tuple[Design, int]] = {
    "independent: 6 binary, n 2,000": (partial(_independent, [[0.5, 0.5]] * 6, 2000), 400),
    "independent: 10 binary, n 50": (partial(_independent, [[0.7, 0.3]] * 10, 50), 300),
    "independent: 5 with rare levels, n 200": (partial(_independent, _RARE, 200), 400),
    "independent: 6 of 8 levels, n 100": (partial(_independent, [[1 / 8] * 8] * 6, 100), 300),
    "independent: 25 genes, n 200": (partial(_independent, _GENES, 200), 150),
    "chain: 6 binary, n 2,000": (partial(_chain, 6, 2, 2000, 0.4), 200),
    "chain: 8 binary, strong and sparse, n 150": (partial(_chain, 8, 2, 150, 0.9), 200),
    "chain: 6 of 4 levels, n 300": (partial(_chain, 6, 4, 300, 0.8), 100),
    "chain: 8 binary, 10% missing, n 1,000": (
        partial(_with_gaps, partial(_chain, 8, 2, 1000, 0.4)),
        60,
    ),
    "grid: 4 × 4, n 2,000": (partial(_ising, _GRID, _signed, 0, 2000), 40),
    "grid: 4 × 4, rare, n 300": (partial(_ising, _GRID, _signed, -0.7, 300), 60),
}


def _is_clear(rows: Rows, graph: nx.Graph, first: int, second: int) -> bool:
    """By the textbook G² test."""
    table = cross_tabulate(
        rows, first, second, sorted({*graph[first], *graph[second]} - {first, second})
    )
    table = table[table.any(axis=(1, 2))]
    margins = table.sum(axis=1, keepdims=True) * table.sum(axis=2, keepdims=True)
    deviance = 2 * rel_entr(table, margins / table.sum(axis=(1, 2), keepdims=True)).sum()
    return chdtrc(table[:, 1:, 1:].size, deviance) < _CLEAR


def _errors(design: Design, seed: int) -> list[dict]:
    """The graph alone, as a wide fit finds it: fitting probabilities too would take far longer."""
    generator, model = np.random.default_rng(seed), oz.LogLinear(wide=True)
    data, truth = design(generator)
    with warnings.catch_warnings(action="ignore"):
        tables = model.prepare(data, None)
    rows = tables.rows(0)
    evidence = weigh_evidence(tables, rows, complete(rows, [], generator).network, model)
    found = _edges(evidence["pairs"].query("supported")[["first", "second"]].to_numpy())
    graph = nx.Graph(
        [tuple(map(tables.factors.index, edge)) for edge in truth if edge <= set(tables.factors)]
    )
    clear = [
        frozenset(tables.names(pair)) in found
        for pair in graph.edges
        if _is_clear(rows, graph, *pair)
    ]
    row = _wrong(found, truth)
    false_share = row["false"] / max(len(found), 1)
    return [row | {"false_share": false_share, "clear_found": np.mean(clear) if clear else np.nan}]


# How the edges' sizes are drawn, the field and the number of rows.
_RANDOM_GRAPHS = {
    "normal, n 500": (lambda g, shape: g.normal(0, 0.3, shape), -0.3, 500),
    "normal, n 3,000": (lambda g, shape: g.normal(0, 0.3, shape), -0.3, 3000),
    "Laplace, n 500": (lambda g, shape: g.laplace(0, 0.2, shape), 0, 500),
    "bounded from zero, n 300": (_signed, 0, 300),
    "bounded, rare, n 300": (_signed, -0.7, 300),
}


def _inclusion(name: str, seed: int) -> list[dict]:
    generator = np.random.default_rng(1000 + seed)
    graph = nx.gnp_random_graph(16, 0.15, seed=1000 + seed)
    data, truth = _ising(graph, *_RANDOM_GRAPHS[name], generator)
    model = oz.LogLinear(method="ssvs", wide=True, chains=2, draws=600)
    terms = fit_quietly(model, data, seed).terms
    shares = {frozenset(term.split(":")): p for term, p in terms[["term", "inclusion"]].to_numpy()}
    every = map(frozenset, itertools.combinations(data, 2))
    return [{"inclusion": shares.get(pair, 0.0), "edge": float(pair in truth)} for pair in every]


def _laml(top: int) -> list[dict]:
    table = oz.read_table(_data("originals/tcga_laml.maf.gz"), top=top)
    pairs = fit_quietly(oz.LogLinear(), table, 0).pairs
    named = pairs.assign(method=pairs["first"] + ":" + pairs["second"] + " " + pairs["relation"])
    kept = named["supported"] | named["method"].str.match("(FLT3|DNMT3A):NPM1")
    return named.loc[kept, ["method", "p", "fdr"]].to_dict("records")


def _score(train: str, test: str | None) -> list[dict]:
    done = _command(_data(train))
    score = done["fit"].score(_data(test)) if test else done["cv_score"]
    return [{"method": "omiczoo", "score": score, **done["cost"]}]


def _scale() -> list[dict]:
    data, truth = _chain(100, 2, 100_000, 0.4, np.random.default_rng(0))
    with tempfile.TemporaryDirectory() as folder:
        _observations(data).to_csv(Path(folder) / "table.tsv", sep="\t", index=False)
        done = _command(Path(folder) / "table.tsv")
    return [
        {
            "method": "omiczoo",
            **_wrong(_edges(done["fit"].graph().edges), truth),
            **done["cost"],
        }
    ]


def _parts(options: Options) -> dict[str, dict[str, Callable[[Path], pd.DataFrame]]]:
    """For each part and data set, how to measure it, given a folder for the work so far."""

    def repeated(
        count: int, rows: Callable[..., list[dict]], *given: Any
    ) -> Callable[[Path], pd.DataFrame]:
        return partial(replicate, count=options.count(count), rows=partial(rows, *given))

    def single(rows: Callable[..., list[dict]], *given: Any) -> Callable[[Path], pd.DataFrame]:
        return lambda folder: pd.DataFrame(once(folder / "0.json", partial(rows, *given))).assign(
            replicate=0
        )

    parts = {
        "errors": {
            name: repeated(count, _errors, design) for name, (design, count) in DESIGNS.items()
        }
    }
    if options.quick:
        return parts
    parts["inclusion"] = {name: repeated(30, _inclusion, name) for name in _RANDOM_GRAPHS}
    parts["scale"] = {"100 × 100,000": single(_scale)}
    if find_spec("pgmpy"):
        parts["unseen"] = {name: repeated(1, _unseen, name) for name in UNSEEN}
    else:
        print(
            "Hill climbing is left out: it needs pgmpy, from the extra 'benchmark'.",
            file=sys.stderr,
        )
    if "OMICZOO_DATA" not in os.environ:
        print("OMICZOO_DATA is not set, so the public data are left out.", file=sys.stderr)
        return parts
    return parts | {
        "networks": {name: repeated(3, _network, name) for name in NETWORKS},
        "laml": {f"{top} genes": single(_laml, top) for top in (12, 16, 20, 25)},
        "scores": {
            "votes": single(_score, "votes/train.tsv", "votes/test.tsv"),
            "nltcs": single(_score, "nltcs/table.tsv", None),
            "plants": single(_score, "plants/table.tsv.gz", "plants/validation.tsv.gz"),
        },
    }


def run(options: Options) -> pd.DataFrame:
    summaries = []
    for part, sets in _parts(options).items():
        if not options.wants(part):
            continue
        folder = options.out / "loglinear" / part
        slug = partial(re.sub, r"\W+", "-")
        rows = pd.concat(
            measure(folder / slug(name)).assign(data=name) for name, measure in sets.items()
        )
        if part == "inclusion":
            rows["method"] = pd.cut(rows["inclusion"], _BINS, include_lowest=True).astype(str)
            rows = rows.sort_values(["data", "inclusion"])
        summary = summarise(rows, [name for name in ("data", "method") if name in rows])
        summary.to_csv(options.out / f"rivals_loglinear_{part}.tsv", sep="\t", index=False)
        summaries.append(summary.filter(regex="^(?!.*_se$)").assign(part=part))
    return pd.concat(summaries, ignore_index=True) if summaries else pd.DataFrame()
