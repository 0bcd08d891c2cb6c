from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import hypergeom

import omiczoo as oz
from experiments.rivals.exons import PLANTED, errors, transcriptome
from omiczoo.execution.resources import make_run
from omiczoo.inference.loglinear.fourfold import fit_tables
from omiczoo.splicing import differences


def exact_p(table):
    """Twice the smaller tail of the first cells' sum, given every stratum's margins."""
    law = np.ones(1)
    for stratum in table:
        total, row, column = stratum.sum(), stratum[0].sum(), stratum[:, 0].sum()
        law = np.convolve(law, hypergeom.pmf(np.arange(total + 1), total, row, column))
    observed = table[:, 0, 0].sum()
    return min(1, 2 * law[: observed + 1].sum(), 2 * law[observed:].sum())


def test_the_p_values_are_those_of_the_exact_conditional_test():
    generator, run = np.random.default_rng(0), make_run(seed=0)
    tables = 1 + generator.poisson(generator.lognormal(1.5, 0.8, (60, 1, 2, 2)), (60, 3, 2, 2))
    with run.scope():
        found = fit_tables(tables.astype(float), run).p
    exact = np.array([*map(exact_p, tables)])
    assert exact.min() < 1e-7 < 0.5 < exact.max()
    np.testing.assert_allclose(found, exact, rtol=0.1)


def test_claims_hold_though_reads_end_sooner_in_one_condition(monkeypatch):
    rows = pd.DataFrame(errors(300, 0)).set_index("claim")
    assert rows["found"]["any differs, labels shuffled"] == 0
    # A rate of 5% among some 30 findings allows three or four false ones.
    assert (rows["false_share"] < 0.13).all()
    assert rows["power"]["coupled"] > 0.8
    # Three libraries a side, with few reads that reach the exon, find about half.
    assert rows["power"]["inclusion differs"] > 0.4


def test_counting_alone_would_find_differences_between_replicates():
    """The planted fault is a test that takes reads as the unit."""
    generator, reads = np.random.default_rng(0), 2000
    shares = 1 / (1 + np.exp(-generator.normal(0, 0.3, (500, 6))))
    included = generator.binomial(reads, shares)
    mean = included.mean(axis=1, keepdims=True)
    residual, variance = included - mean, mean * (1 - mean / reads) * np.ones(6)
    p = differences.compare_conditions(residual, variance, np.repeat([0, 1], 3))
    assert 0.02 < np.mean(p < 0.05) < 0.08
    pooled = residual[:, :3].sum(axis=1) ** 2 / (variance[:, :3].sum(axis=1) / 2)
    assert np.mean(pooled > 3.84) > 0.5


def test_the_command_ranks_the_planted_pairs_first(cli):
    kinds = transcriptome(Path(), 40, np.random.default_rng(3))["kind"]
    given = ["exons", "isoforms.gtf", "counts.tsv", "--all", "--out", "out"]
    assert "are coupled" in cli(*given, "--samples", "samples.tsv").output
    best = pd.read_csv("out/pairs.tsv", sep="\t").iloc[0]
    assert (kinds[best["gene"]], best["first"], best["second"]) == ("coupled", *PLANTED)
    assert best["lower"] < 2 < best["upper"]
    assert Path("out/differences.tsv").exists()
    cli(*given, "--force", "--no-report")
    assert {path.name for path in Path("out").iterdir()} == {"pairs.tsv", "exons.tsv"}
    assert "--gene" in cli(*given, "--gene", "g1", code=2).output


def test_sheets_that_cannot_give_a_comparison_are_refused(tmp_path):
    transcriptome(tmp_path, 5, np.random.default_rng(0), libraries=4)
    files = tmp_path / "isoforms.gtf", tmp_path / "counts.tsv"
    sheet = pd.read_csv(tmp_path / "samples.tsv", sep="\t")
    with pytest.raises(oz.InputError, match="two libraries each"):
        oz.exon_coupling(*files, samples=sheet.assign(condition=[*"abbb"]))
    with pytest.raises(oz.InputError, match="no column for"):
        oz.exon_coupling(*files, samples=sheet.replace("library1", "other"))
    with pytest.raises(oz.InputError, match="--min-reads"):
        oz.exon_coupling(*files, min_reads=10**6)
