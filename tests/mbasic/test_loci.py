"""What is known of loci besides their values: widths, covariates, places and extremes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import omiczoo as oz
from omiczoo.mbasic.coordinates import exclude, find_coordinates
from tests.support import assert_same_fit

quietly = pytest.mark.filterwarnings("ignore::omiczoo.FitWarning")
NEGBIN = oz.MBASIC(family="negbin", clusters=2, singletons="none")
WIDTH = np.exp(np.random.default_rng(1).uniform(5, 9, 400)).astype(int)


def peaks(scaling=1.0):
    """Counts with the states that lie behind them. The ids give each locus its width."""
    generator = np.random.default_rng(0)
    high = np.array([[1, 1, 0, 0], [0, 0, 1, 1]], bool)[np.arange(400) % 2]
    mean = np.where(high, 80, 10).repeat(2, axis=1) * scaling
    ids = [f"chr2:{10_000 * at}-{10_000 * at + width}" for at, width in enumerate(WIDTH)]
    sheet = pd.DataFrame({"condition": list("aabbccdd")}, list("stuvwxyz"))
    counts = pd.DataFrame(
        generator.negative_binomial(10, 10 / (10 + mean)), ids, sheet.index, float
    )
    return oz.Matrix(counts, sheet), high


@quietly
@pytest.mark.slow
@pytest.mark.parametrize("family", ["negbin", "lognormal"])
def test_widths_are_allowed_for(family):
    data, high = peaks(WIDTH[:, None] / 1000)
    fit = replace(NEGBIN, family=family).fit(data)
    assert ((fit.calls == 2) == high).mean(axis=None) > 0.99
    assert any("relative to each locus's width" in line for line in fit.findings())
    assert not any("overall strength" in warning for warning in fit.warnings)
    pd.testing.assert_frame_equal(fit.predict(data), fit.assignments)
    drawn = fit.simulate().values.mean(axis=1)
    assert np.polyfit(np.log(WIDTH), np.log(drawn), 1)[0] == pytest.approx(1, abs=0.07)

    scaling = fit.program_arguments()["exposure"]
    first, second = fit.distributions.iloc[:, 3:].to_numpy().reshape(8, 2, 2).T[:, :, None]
    y = data.values.to_numpy()
    if family == "negbin":
        density = stats.nbinom.pmf(y, second, second / (second + first * scaling))
    else:
        density = stats.norm.pdf(np.log1p(y / scaling), first, second) / (scaling + y)
    states = density.reshape(2, 400, 4, 2).prod(axis=-1)
    profiles = np.stack([fit.profiles(1), fit.profiles(2)])
    joint = np.einsum("sjk,sik->ijk", profiles, states).prod(axis=-1) @ fit.summary()["weight"]
    assert fit.metrics["log_likelihood"] == pytest.approx(np.log(joint).sum(), rel=1e-7)


@quietly
@pytest.mark.slow
def test_without_widths_the_clusters_differ_in_strength_and_the_fit_says_so():
    fit = replace(NEGBIN, offset="none").fit(peaks(WIDTH[:, None] ** 2 / 1e6)[0])
    assert any("--cluster-by pattern" in warning for warning in fit.warnings)


def test_values_that_do_not_follow_width_are_left_alone():
    assert NEGBIN.prepare(peaks()[0], None).observations.cells.exposure is None


def test_a_named_offset_is_proportional_and_a_covariate_has_a_curve_in_each_sample():
    generator = np.random.default_rng(2)
    gc, mappability = generator.uniform(-1, 1, 400), generator.uniform(0.3, 1, 400)
    scaling = mappability[:, None] * np.exp(np.outer(gc, np.linspace(-1, 1, 8)) - gc[:, None] ** 2)
    data = peaks(10 * scaling)[0]
    data = replace(data, values=data.values.assign(skew=gc, mappability=mappability))
    model = replace(NEGBIN, offset="mappability", covariates="skew")
    residual = np.log(model.prepare(data, None).observations.cells.exposure.T / scaling)
    assert residual.std(axis=0).max() < 0.2 < np.log(scaling).std(axis=0).min()


@quietly
@pytest.mark.slow
def test_offsets_and_places_are_saved_and_written_as_bed(tmp_path):
    data = peaks(WIDTH[:, None] / 1000)[0]
    fit = NEGBIN.fit(data)
    fit.save(tmp_path)
    assert_same_fit(fit, loaded := oz.load(tmp_path))
    assert loaded.score(data) == pytest.approx(fit.metrics["log_likelihood"] / 400)
    bed = pd.read_csv(tmp_path / "cluster_2.bed", sep="\t", header=None)
    assert list(bed[2] - bed[1]) == list(WIDTH[fit.assignments["cluster"] == 2])
    with pytest.warns(oz.FitWarning, match="400 loci .* have no width"):
        loaded.predict(data.values.reset_index(drop=True))


@pytest.mark.slow
def test_blacklisted_loci_are_named_and_change_no_other_state():
    data, high = peaks()
    values = data.values.copy()
    values.iloc[3], values.iloc[7, 0] = 30_000, 90_000
    with pytest.warns(oz.FitWarning, match=f"'{values.index[7]}', '{values.index[3]}' are far"):
        fit = NEGBIN.fit(replace(data, values=values))
    assert np.delete((fit.calls == 2) == high, [3, 7], axis=0).mean() > 0.99
    np.testing.assert_allclose(fit.distributions["mean"], [10, 80] * 8, rtol=0.12)
    assert fit.groups["observed_data"]["values"].max() == 90_000


@pytest.mark.slow
def test_a_mislabelled_sample_shows_as_replicates_that_disagree():
    data = peaks()[0]
    assert NEGBIN.fit(data).replicates["agreement"].min() > 0.97
    shuffled = data.values.assign(t=np.random.default_rng(0).permutation(data.values["t"]))
    with pytest.warns(oz.FitWarning) as caught:
        NEGBIN.fit(replace(data, values=shuffled))
    assert any("replicates of 'a' disagree: s and t" in str(each.message) for each in caught)


def test_a_controls_weight_is_what_the_background_owes_to_it():
    generator, data = np.random.default_rng(3), peaks()[0]
    control = data.values * 0 + generator.poisson(generator.gamma(4, 5, (400, 8)))
    values = data.values.copy()
    values["s"] = np.where(np.arange(400) % 2, generator.poisson((1 + control["s"]) / 2), 200)
    given = replace(data, values=values, control=control)
    weights = oz.MBASIC().prepare(given, None).observations.design.control_weight
    assert weights[0] > 0.8
    assert weights[1:].max() < 0.2


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("chr1:100-200", ["chr1", 100, 200]),
        ("2L:5-9", ["2L", 5, 9]),
        ("chrUn_gl000220_100_200", ["chrUn_gl000220", 100, 200]),
        ("peak_1_2", None),
        ("chr1:200-100", None),
    ],
)
def test_coordinates_in_ids(name, expected):
    found = find_coordinates(oz.Matrix(pd.DataFrame({"a": [1.0]}, [name])))
    assert (None if found is None else list(found.iloc[0])) == expected


def test_coordinates_that_count_from_one_become_beds():
    notes = pd.DataFrame({"chrom": ["1"], "start": [11.0], "end": [20.0], "length": [10.0]})
    assert list(find_coordinates(oz.Matrix(notes[["end"]], annotation=notes)).iloc[0]) == [
        "1",
        10,
        20,
    ]


INTERVAL = st.tuples(st.sampled_from("12"), st.integers(0, 30), st.integers(1, 12))


@quietly
@settings(max_examples=30, deadline=None)
@given(st.lists(INTERVAL, unique=True, max_size=8), st.lists(INTERVAL, min_size=1, max_size=5))
def test_exclusion_drops_exactly_the_loci_that_share_a_base(tmp_path_factory, loci, regions):
    def bases(chrom, start, width):
        return {(chrom, at) for at in range(start, start + width)}

    loci, path = [*loci, ("1", 100, 5)], tmp_path_factory.mktemp("bed") / "black.bed"
    path.write_text("".join(f"{c}\t{start}\t{start + width}\n" for c, start, width in regions))
    ids = [f"chr{chrom}:{start}-{start + width}" for chrom, start, width in loci]
    black = set().union(*(bases(*region) for region in regions))
    kept = exclude(oz.Matrix(pd.DataFrame({"a": 1.0}, ids)), str(path)).values.index
    assert list(kept) == [id for id, at in zip(ids, loci, strict=True) if not bases(*at) & black]
