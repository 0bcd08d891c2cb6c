"""CSIMM as a user meets it. The quick tests share one shape, so the sweep compiles once."""

import io
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.cluster.hierarchy import cophenet, leaves_list, linkage
from scipy.spatial.distance import squareform

import omiczoo as oz
from omiczoo.csimm import diagnostics, pairs, partition
from omiczoo.csimm.layout import arrange
from omiczoo.csimm.value.draws import ValueDraws
from omiczoo.execution.resources import make_run
from tests.support import fitted, invoke

pytestmark = pytest.mark.filterwarnings("ignore::omiczoo.validation.errors.FitWarning")
SIMULATION = oz.simulate("csimm")
DATA, TRUTH = SIMULATION.data, SIMULATION.truth
# After a shorter warm-up a chain may need more room, and so compile again.
SHORT = replace(SIMULATION.model, chains=2, warmup=200, draws=4, thin=8)


@pytest.fixture(scope="module")
def fit():
    return fitted("csimm")


def together(labels):
    labels = np.asarray(labels)
    return labels[..., :, None] == labels[..., None, :]


def test_ppp_is_the_share_of_draws_and_finds_both_levels(fit):
    draws = fit.to_arviz()["clusters"]
    np.testing.assert_allclose(fit.ppp(), together(draws["global_label"]).mean((0, 1)))
    assert np.abs(fit.ppp() - together(TRUTH["cluster"])).to_numpy().mean() < 0.03
    for context in fit.contexts:
        assert np.abs(fit.ppp(context) - together(TRUTH[context])).to_numpy().mean() < 0.03
    some = ["gene9", "gene2", "gene30"]
    pd.testing.assert_frame_equal(fit.ppp(genes=some), fit.ppp().loc[some, some])


def test_the_similarity_is_as_defined_and_builds_the_tree(fit):
    draws = fit.groups["clusters"]
    parts = draws["mean"].isel(slot=draws["local_label"])
    profiles = (parts / (parts**2).sum("axis") ** 0.25).stack(cell=["context", "axis"])
    lengths = np.sqrt((profiles**2).sum("cell"))
    units, sizes = (x.mean(["chain", "draw"]).to_numpy() for x in (profiles / lengths, lengths))
    concordance = units @ units.T * 2 * np.outer(sizes, sizes) / (sizes[:, None] ** 2 + sizes**2)
    local = sum(fit.ppp(context) for context in fit.contexts) / 3
    similarity, expected = fit.similarity(), 0.9 * concordance + 0.1 * local.to_numpy()
    np.fill_diagonal(expected, 1)
    np.testing.assert_allclose(similarity, expected, atol=0.005)  # it uses a third of the draws
    tree = linkage(squareform(1 - similarity.to_numpy()), "average")
    np.testing.assert_allclose(cophenet(fit.tree), cophenet(tree), atol=1e-9)


def test_cuts_by_count_and_by_height(fit):
    assert oz.adjusted_rand_index(fit.cut(5)["cluster"], TRUTH["cluster"]) == 1
    pd.testing.assert_frame_equal(fit.cut(height=fit.tree[-5:-3, 2].mean()), fit.cut(5))
    assert [fit.cut(count)["cluster"].nunique() for count in (1, 17, 120)] == [1, 17, 120]
    # Halving a true cluster halves its genes' confidence.
    assert fit.cut(40)["probability"].min() < 0.5 < fit.cut(5)["probability"].min()
    assert replace(SHORT, clusters=3).fit(DATA).assignments["cluster"].nunique() == 3


def test_partner_change_is_the_cosine_between_rows(fit):
    first, second = (fit.ppp(context).to_numpy() for context in fit.contexts[:2])
    cosine = (first * second).sum(1) / np.sqrt((first**2).sum(1) * (second**2).sum(1))
    assert np.ptp(cosine) > 0.1
    np.testing.assert_allclose(fit.partner_change(*fit.contexts[:2]), 1 - cosine, atol=0.02)


def test_predict_places_new_genes_and_knows_a_new_pattern(fit):
    new = fit.simulate(seed=3).values.iloc[:, ::-1].copy()
    new.iloc[0] = np.resize([9.0, -9.0], new.shape[1])
    new.iloc[1, :3] = np.nan
    clusters = fit.predict(new)["cluster"]
    assert clusters.iloc[0] == 0
    assert (clusters == fit.assignments["cluster"]).iloc[1:].all()
    with pytest.raises(oz.InputError, match="lacks the fitted samples 'c1t1r1'"):
        fit.predict(new.drop(columns="c1t1r1"))


def test_units_and_ids_change_nothing_but_the_density():
    first = SHORT.fit(DATA)
    second = SHORT.fit(replace(DATA, values=DATA.values.rename(index=lambda x: x[::-1]) * 4))
    np.testing.assert_array_equal(first.similarity(), second.similarity())
    change = first._pointwise()["expression"].values - second._pointwise()["expression"].values
    np.testing.assert_allclose(change, 18 * np.log(4), rtol=1e-5)


def test_a_longer_run_extends_a_shorter_one(tmp_path):
    SHORT.fit(DATA, checkpoint=tmp_path)
    longer = replace(SHORT, draws=7)
    pd.testing.assert_frame_equal(
        longer.fit(DATA, checkpoint=tmp_path).ppp(), longer.fit(DATA).ppp()
    )


@pytest.mark.slow
def test_ppps_are_calibrated_where_clusters_overlap():
    """Pairs of one data set are dependent, so errors are measured between data sets."""
    errors = []
    for seed in range(4):
        simulation = oz.simulate("csimm", seed=seed, noise=1.1)
        ppp = replace(SHORT, warmup=100, draws=30).fit(simulation.data).ppp().to_numpy()
        error = together(simulation.truth["cluster"]) - ppp
        errors.append([error[(low < ppp) & (ppp < low + 0.4)].mean() for low in (0.1, 0.5)])
    errors = np.array(errors)
    assert (np.abs(errors.mean(0)) < 0.05 + 3 * errors.std(0, ddof=1) / np.sqrt(4)).all()


def test_clusters_stand_apart_where_they_have_a_local_cluster_to_themselves(fit):
    truth = TRUTH.groupby(fit.assignments["cluster"]).first()[fit.contexts]
    alone = truth.apply(lambda column: ~column.duplicated(keep=False))
    assert 0 < alone.to_numpy().mean() < 1
    np.testing.assert_allclose(fit.apart(), alone, atol=0.1)
    # Where all genes share one local cluster, not even a cluster that holds most of them is apart.
    assert not partition.apartness(np.repeat([1, 2], [90, 10]), np.zeros((3, 1, 100), int)).any()


def test_only_a_shattered_fit_names_the_flag(fit):
    pairs_only = fit.groups["estimates"].assign(cluster=("id", np.arange(120) // 2 + 1))
    assert (
        "--cluster-by pattern"
        in ValueDraws(SHORT, {**fit.groups, "estimates": pairs_only}).cautions()[0]
    )
    assert not ValueDraws(SHORT, fit.groups).cautions()


def test_more_draws_are_not_advised_for_chains_that_stay_apart():
    table = pd.DataFrame({"rhat": [1.01, 2.0], "constant": False})
    assert diagnostics.stuck(table, 2400)
    assert not diagnostics.stuck(table, 40)
    assert not diagnostics.stuck(table.assign(rhat=1.1), 2400)


def test_a_short_run_says_that_it_has_not_converged():
    with pytest.warns(oz.FitWarning, match="Raise draws"):
        assert not SHORT.fit(DATA).converged


def test_chains_that_pair_genes_differently_are_reported(fit):
    clusters = fit.groups["clusters"].copy(deep=True)
    for chain in range(4):
        order = np.random.default_rng(chain).permutation(120)
        for name in ("global_label", "local_label"):
            clusters[name][chain] = clusters[name].values[chain][..., order]
    groups = {**fit.groups, "clusters": clusters}
    table = diagnostics.chain_agreement(groups, ValueDraws(SHORT, groups).polar_profiles())
    assert table["between_chains"].max() < 0.5
    assert "chains differ" in diagnostics.agreement_warnings(table, "chains")[0]


@pytest.mark.slow
def test_the_command_writes_treeview_files_that_rebuild_the_tree(tmp_path):
    SIMULATION.save(tmp_path / "in")
    files = tmp_path / "in" / "expression.tsv", "--samples", tmp_path / "in" / "samples.tsv"
    options = ["--context=context", "--warmup=20", "--draws=4", "--thin=4", "--chains=1"]
    assert invoke("csimm", *files, *options, "--out", tmp_path / "out").exit_code == 0
    fit = oz.load(tmp_path / "out")
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["converged"] is False
    cdt = pd.read_csv(tmp_path / "out" / "tree.cdt", sep="\t", skiprows=[1], index_col="UNIQID")
    assert list(cdt.index) == list(DATA.values.index[leaves_list(fit.tree)])
    np.testing.assert_allclose(cdt.iloc[:, 3:], DATA.values.loc[cdt.index], rtol=1e-5)
    leaves = {name: [name] for name in cdt["GID"]}
    for node, left, right, _ in pd.read_csv(
        io.StringIO(fit._files()["tree.gtr"]), sep="\t", header=None
    ).to_numpy():
        leaves[node] = leaves.pop(left) + leaves.pop(right)
    assert list(leaves.values()) == [list(cdt["GID"])]


def test_the_command_has_the_defaults_of_the_settings():
    from omiczoo.cli.csimm import command

    given = command.make_context("csimm", ["file"]).params
    defaults = oz.CSIMM()._to_json()
    assert oz.CSIMM(**{name: given[name] for name in defaults}) == oz.CSIMM()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: oz.CSIMM(annealing="on"), "annealing must be one of"),
        (lambda: oz.CSIMM(cluster_by="shape"), "cluster_by must be one of"),
        (lambda: oz.CSIMM(context="a", learn_contexts=True), "both learned and taken"),
        (lambda: oz.CSIMM(cluster_by="pattern").fit(DATA.values.iloc[:, :3]), "at least 4"),
        (lambda: oz.CSIMM(variance_floor=2), "share of a context's variance"),
        (lambda: oz.CSIMM(context=["a", "b"]), "one column"),
        (lambda: oz.CSIMM(context="tissue").fit(DATA), "no column 'tissue'"),
        (lambda: oz.CSIMM(clusters=121).fit(DATA), "only 120 genes"),
        (lambda: oz.CSIMM().fit(DATA.values.iloc[:1]), "only one gene"),
        (lambda: oz.CSIMM().fit(DATA.values * 0), "do not differ"),
        (lambda: oz.CSIMM().fit(DATA.values * 0 + 0.1), "do not differ"),
        (lambda: fitted("csimm").ppp("liver"), "no context 'liver'"),
        (lambda: fitted("csimm").similarity(genes=["ACT1"]), "no gene 'ACT1'"),
        (lambda: fitted("csimm").cut(), "either"),
        (lambda: oz.simulate("csimm", clusters=28), "Raise local_clusters"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(oz.InputError, match=message):
        call()


@settings(max_examples=6)
@given(
    st.sampled_from([1e-8, 1, 1e8, 1e200]), st.sampled_from([0, 60, 119]), st.sampled_from([1, 1e9])
)
def test_odd_data_give_a_finite_result(scale, constant, outlier):
    values = DATA.values * scale
    values.iloc[:constant] = 0.0
    values.iloc[-1] *= outlier
    fit = SHORT.fit(replace(DATA, values=values))
    assert np.isfinite(fit.similarity()).all(axis=None)
    assert np.isfinite(fit._pointwise()["expression"]).all()
    assert fit.assignments["probability"].between(0, 1).all()
    assert constant < 119 or any("variance floor" in warning for warning in fit.warnings)


def test_a_centred_context_loses_one_dimension_and_no_information():
    values = DATA.values.copy()
    values.iloc[:, :6] = values.iloc[:, :6].sub(values.iloc[:, :6].mean(axis=1), axis=0)
    ordered, layout = arrange(replace(DATA, values=values), "context", (), True)
    assert layout.design.sizes.sum(1).tolist() == [5, 6, 6]
    np.testing.assert_allclose(layout.restore(layout.standardise(ordered)), ordered, atol=1e-12)
    assert layout.standardise(ordered)[:, :5].var() == pytest.approx(1, abs=0.01)
    assert not arrange(replace(DATA, values=values), "context", (), False)[1].centred.any()


def test_without_a_sheet_the_order_of_the_columns_does_not_matter():
    matrices = oz.Matrix(DATA.values), oz.Matrix(DATA.values.iloc[:, ::-1])
    first, second = (arrange(matrix, None, (), True) for matrix in matrices)
    np.testing.assert_array_equal(*(layout.standardise(x) for x, layout in (first, second)))


@settings(max_examples=10)
@given(st.integers(2, 700), st.integers(1, 300))
def test_blocks_of_pairs_join_up(genes, draws):
    labels = np.random.default_rng(genes).integers(2, size=(draws, genes))
    found = pairs.condensed(lambda *at: pairs.shared(labels, *at), genes, make_run())
    signs = 2.0 * labels - 1
    np.testing.assert_allclose(
        found, squareform((1 + signs.T @ signs / draws) / 2, checks=False), atol=1e-12
    )


def test_the_clustering_mends_the_slips_of_single_draws():
    generator, truth = np.random.default_rng(0), np.r_[np.repeat([1, 2, 3], [30, 20, 9]), 4]
    slips = generator.random((100, 60)) < 0.1
    draws = np.where(slips, generator.integers(1, 4, slips.shape), truth)
    found = partition.choose(linkage(truth[:, None]), draws)
    np.testing.assert_array_equal(found, truth % 4)


def test_a_continuum_gets_a_clustering_of_usable_size():
    generator = np.random.default_rng(0)
    places = generator.normal(size=(600, 4))
    distances = ((places[:, None] - places) ** 2).sum(-1)
    draws = np.array([distances[generator.choice(600, 200)].argmin(0) for _ in range(20)])
    assert 10 < partition.choose(linkage(places, "average"), draws).max() <= 40


@pytest.mark.slow
def test_the_simple_mixture_outgrows_its_slots_with_replicates_gaps_and_annealing():
    simulation = oz.simulate(
        "csimm", contexts=1, clusters=40, conditions=10, replicates=2, missing=0.1, noise=0.1
    )
    values = simulation.data.values.copy()
    values.iloc[0] = np.nan
    model = replace(simulation.model, annealing="always", chains=1, draws=30)
    fit = model.fit(replace(simulation.data, values=values))
    found, truth = fit.assignments["cluster"].iloc[1:], simulation.truth["cluster"].iloc[1:]
    assert found.max() > 35  # the sampler starts with room for 32
    assert oz.adjusted_rand_index(found, truth) > 0.9
    assert fit.assignments["probability"].iloc[0] < 0.3
    assert all(word in " ".join(fit.warnings) for word in ("approximate", "no values at all"))
    assert (fit.predict(fit.simulate())["cluster"].iloc[1:] == found).mean() > 0.9
