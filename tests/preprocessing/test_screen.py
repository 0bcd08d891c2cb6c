from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import omiczoo as oz
from omiczoo.io.write import write_matrix
from omiczoo.preprocessing import anova, normalise
from omiczoo.preprocessing.linear import least_squares, span

GROUP = np.repeat([0, 1, 2], [3, 4, 2])
SAMPLES = [f"s{i}" for i in range(9)]
SHEET = pd.DataFrame({"sample": SAMPLES, "condition": GROUP})


def frame(values):
    return pd.DataFrame(values, [f"g{i}" for i in range(len(values))], SAMPLES)


@pytest.fixture(scope="module")
def counts():
    """The first 20 of 300 genes rise in the second condition, and the last is silent."""
    means = np.full((300, 9), 200.0)
    means[:20, GROUP == 1], means[-1] = 800, 0
    return frame(np.random.default_rng(0).poisson(means * np.arange(1, 10)))


def moderated_f(values):
    sizes, _, squares = anova.summarise(values, GROUP)
    between = np.nanvar(values, axis=1) * sizes.sum(axis=1) - squares.sum(axis=1)
    return anova.moderate(between, np.full(len(values), 2), squares.sum(1), sizes.sum(1) - 3)


def test_welch_of_two_groups_is_the_squared_t_test():
    values = np.random.default_rng(0).normal(size=(20, 7))
    values[::2, 5] = np.nan
    result = anova.welch_f(anova.summarise(values, GROUP[:7]))
    t = stats.ttest_ind(values[:, :3], values[:, 3:], axis=1, equal_var=False, nan_policy="omit")
    np.testing.assert_allclose(result, [t.statistic**2, t.pvalue])


def test_moderated_f_recovers_its_prior_and_is_uniform_under_the_null():
    generator = np.random.default_rng(0)
    deviations = np.sqrt(0.3 * 5 / generator.chisquare(5, (20_000, 1)))
    values = generator.normal(size=(20_000, 9)) * deviations
    values[::3, 0] = np.nan
    result, prior = moderated_f(values)
    # Over 40 seeds, the two estimates have standard deviations of 0.09 and 0.002.
    assert prior.degrees == pytest.approx(5, abs=0.4)
    assert prior.variance == pytest.approx(0.3, abs=0.01)
    assert stats.kstest(result.p, "uniform").pvalue > 1e-3
    # The check can fail: these p-values leave out the prior's degrees of freedom.
    assert stats.kstest(stats.f.sf(result.statistic, 2, 6), "uniform").pvalue < 1e-6


def test_moderated_f_of_one_gene_is_the_ordinary_f():
    values = np.random.default_rng(1).normal(size=(1, 9))
    result, _ = moderated_f(values)
    expected = stats.f_oneway(*(values[0, group == GROUP] for group in range(3)))
    np.testing.assert_allclose(np.ravel(result), expected)


def test_benjamini_hochberg_skips_untested_genes():
    adjusted = anova.benjamini_hochberg(np.array([0.04, np.nan, 0.01, 0.03]))
    np.testing.assert_allclose(adjusted, [0.04, np.nan, 0.03, 0.04])


def test_quantiles_with_a_tie_and_a_missing_value():
    values = np.array([[1, 30, np.nan], [2, 10, 8], [3, 10, 4]])
    # The sorted samples are (1, 2, 3), (10, 10, 30) and, stretched, (4, 6, 8).
    expected = [[5, 41 / 3, np.nan], [6, 5.5, 41 / 3], [41 / 3, 5.5, 5]]
    np.testing.assert_allclose(normalise.quantile_normalise(values), expected)


def test_counts_become_centred_log_cpm(counts):
    result = oz.screen(counts, samples=SHEET, top=20, normalise="total")
    expected = np.log2((counts + 0.5) / (counts.sum() + 1) * 1e6).iloc[:20]
    assert list(result.matrix.values.index) == list(expected.index)
    np.testing.assert_allclose(result.matrix.values, expected.sub(expected.mean(axis=1), axis=0))
    assert list(result.tests["kept"]) == [True] * 20 + [False] * 280
    assert result.tests["p"].isna().sum() == 1


def test_the_order_of_samples_does_not_matter(counts):
    forwards, backwards = (
        oz.screen(data, samples=SHEET, quantile=True).tests
        for data in (counts, counts.iloc[:, ::-1])
    )
    pd.testing.assert_frame_equal(forwards, backwards)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_blocked_least_squares_are_numpys(missing):
    generator, block = np.random.default_rng(0), np.arange(9) % 3
    values = generator.normal(size=(30, 9))
    values[generator.random(values.shape) < missing] = np.nan
    design = np.c_[np.eye(3)[GROUP], np.eye(3)[block]]
    found = least_squares(values, span(design))
    for gene, squares, degrees in zip(values, found.squares, found.degrees, strict=True):
        seen = ~np.isnan(gene)
        solution, _, rank, _ = np.linalg.lstsq(design[seen], gene[seen])
        assert squares == pytest.approx(
            np.sum((gene[seen] - design[seen] @ solution) ** 2), abs=1e-9
        )
        assert degrees == seen.sum() - rank


def test_a_block_uncovers_genes_that_donors_hide_unless_it_is_the_condition():
    generator, sheet = np.random.default_rng(0), SHEET.assign(donor=np.arange(9) % 3)
    values = (
        generator.normal(0, 0.1, (100, 9)) + generator.normal(0, 3, (100, 3))[:, sheet["donor"]]
    )
    values[:10, GROUP == 1] += 1.5
    kept = oz.screen(frame(values), samples=sheet, block="donor", fdr=0.01).tests["kept"]
    assert kept.tolist() == [True] * 10 + [False] * 90
    with pytest.raises(oz.InputError, match="No gene"):
        oz.screen(frame(values), samples=sheet, fdr=0.01)
    with pytest.raises(oz.InputError, match="nothing is left to test"):
        oz.screen(frame(values), samples=sheet, block="condition")


def test_the_variance_filter_needs_no_sheet_and_leaves_values_alone():
    values = frame(np.outer([0, 3, 1, 2], np.linspace(-1, 1, 9)) + 0.1)
    assert oz.screen(values, test="none").matrix.values.equals(values.iloc[1:])
    assert list(oz.screen(values, test="none", top=2).matrix.values.index) == ["g1", "g3"]
    assert list(oz.screen(values, test="none", min_variance=2).matrix.values.index) == ["g1"]


def test_genes_that_cannot_be_tested_are_named():
    values = frame(np.random.default_rng(0).normal(size=(5, 9)))
    values.iloc[3] = 0.1
    with pytest.warns(oz.FitWarning, match="1 genes, such as 'g3'"):
        assert len(oz.screen(values, samples=SHEET, test="welch", fdr=1).matrix.values) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": None}, "needs a sample sheet"),
        ({"condition": "strain"}, "no column 'strain'"),
        ({"condition": "sample"}, "needs replicates"),
        ({"samples": SHEET.assign(condition="a")}, "one condition"),
        ({"min_variance": 99}, "No gene"),
        ({"min_count": 1e9}, "min-count"),
        ({"fdr": 5}, "fdr must be"),
        ({"top": 0}, "top must be"),
    ],
)
def test_faults(counts, options, message):
    with pytest.raises(oz.InputError, match=message):
        oz.screen(counts, **{"samples": SHEET} | options)


def test_command(cli, counts):
    write_matrix(counts, "counts.tsv")
    SHEET.to_csv("samples.tsv", index=False)
    command = "screen", "counts.tsv", "--samples", "samples.tsv", "--out"
    cli(*command, "out", "--condition", "strain", code=2)
    assert not Path("out").exists()
    assert "Kept 20 of 300" in cli(*command, "out", "--top", 20).stdout
    assert oz.read_matrix("out/expression.tsv")._screened.candidates.shape == (299, 9)
    assert "--force" in cli(*command, "out", "--top", 5, code=2).stderr
    assert oz.read_matrix("out/expression.tsv", "out/samples.tsv").values.shape == (20, 9)
    cli(*command, "out", "--top", 5, "--force")
    assert len(oz.read_matrix("out/expression.tsv").values) == 5
    assert "replace the input" in cli(*command, ".", "--force", code=2).stderr


def test_an_h5ad_brings_its_sheet_along(cli, counts):
    data = pytest.importorskip("anndata").AnnData(counts.T)
    data.obs["sample"] = GROUP
    data.write_h5ad("counts.h5ad")
    cli("screen", "counts.h5ad", "--condition", "sample", "--out", "out")
    matrix = oz.read_matrix("out/expression.tsv", "out/samples.tsv")
    assert list(matrix.factor("obs_sample")) == list(map(str, GROUP))


@pytest.mark.parametrize("test", ["moderated", "welch"])
def test_against_limma_and_r(shared, test):
    matrix = oz.read_matrix(
        *(shared / f"data/galactose/{n}.tsv" for n in ("expression", "samples"))
    )
    found = oz.screen(matrix, condition=["strain", "medium"], test=test).tests
    expected = pd.read_csv(shared / "reference/galactose_f_tests.tsv", sep="\t", index_col=0)
    for ours, theirs in [("f", "f"), ("p", "p"), ("fdr", "bh")][: 3 if test == "welch" else 2]:
        np.testing.assert_allclose(found[ours], expected[f"{test}_{theirs}"], rtol=1e-6)
