from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers

import omiczoo as oz
from omiczoo.models.mixl.gaussians import from_gaussians
from omiczoo.models.mixl.program import program, to_sites
from omiczoo.report.plotting import to_png
from tests.mixl.support import example, mixture_of, with_values
from tests.support import assert_same_fit

VALUE = oz.MixL(level="strain", time="minute", clusters=4, covariance="full", starts=3)
PATTERN = replace(VALUE, cluster_by="pattern", covariance="scaled", clusters=3)
# A response in both strains, in the wild type alone, and the opposite of the first.
SHAPES = np.array([[0, 2, 1, 0, 2, 1], [0, 2, 1, 0, 0, 0], [0, -2, -1, 0, -2, -1]])
TRUTH = np.arange(400) % 3


def genes(missing=0.0):
    generator = np.random.default_rng(0)
    profiles = SHAPES[TRUTH] + generator.normal(0, 0.15, (400, 6))
    values = generator.normal(8, 2, (400, 1)) + generator.lognormal(0, 0.7, (400, 1)) * profiles
    values[::2][generator.random((200, 6)).argsort(axis=1) < missing] = np.nan
    values[0] = 8, 8, 20, 8, 8, -5  # a shape of its own
    return values


@cache
def patterns():
    return PATTERN.fit(with_values(genes()))


def programs_likelihood(fit):
    arguments = fit.program_arguments()
    sites = to_sites(arguments["layout"], from_gaussians(mixture_of(fit)))

    def evaluate(sites):
        trace = handlers.trace(handlers.substitute(program, sites)).get_trace(**arguments)
        return trace["expression"]["fn"].log_prob(trace["expression"]["value"]).sum()

    return jax.jit(evaluate)(sites)


def test_genes_group_by_shape_in_all_levels_and_a_stray_is_left_out():
    fit = patterns()
    assert fit.assignments["cluster"].iloc[0] == 0
    assert oz.adjusted_rand_index(fit.assignments["cluster"].to_numpy(), TRUTH) > 0.97
    assert fit.warnings == ()
    assert fit.summary()["stability"].min() > 0.95
    np.testing.assert_allclose(fit.probabilities.sum(axis=1), 1)
    shapes = SHAPES / SHAPES.std(axis=1, keepdims=True)
    found = fit.means.loc[fit.assignments["cluster"].iloc[3:6]]
    np.testing.assert_allclose(found, shapes, atol=0.15)
    assert "strength" not in repr(fit)


def test_a_value_fit_of_the_same_genes_names_the_flag():
    values = genes()[np.r_[1, 1:400]]
    assert "--cluster-by pattern" in repr(
        replace(VALUE, covariance="diagonal").fit(with_values(values))
    )
    assert "--cluster-by pattern" not in repr(VALUE.fit(example().data))


def test_rescaling_each_gene_changes_nothing():
    fit, scaled = patterns(), with_values(5 + genes() * np.c_[1:401])
    pd.testing.assert_frame_equal(fit.predict(scaled), fit.assignments)
    assert fit.score(scaled) == pytest.approx(fit.metrics["log_likelihood"] / 400)


def test_the_program_has_the_kernels_likelihood(x64):
    assert programs_likelihood(patterns()) == pytest.approx(
        patterns().metrics["log_likelihood"], abs=0.05
    )


@pytest.mark.slow
def test_a_pattern_fit_is_saved_plotted_and_simulated(tmp_path):
    fit = patterns()
    fit.save(tmp_path)
    assert_same_fit(fit, oz.load(tmp_path))
    assert to_png(fit.plot(clusters=[1]), 20)
    new = fit.simulate(seed=1)
    np.testing.assert_allclose(new.values.std(axis=1, ddof=0), genes().std(axis=1))
    assert fit.score(new) == pytest.approx(fit.score(with_values(genes())), rel=0.1)


def test_a_flat_gene_has_no_pattern_and_two_conditions_make_none():
    data = with_values(genes())
    flat = data.values.reindex([*data.values.index, "flat"], fill_value=3.0)
    with pytest.warns(oz.FitWarning, match="'flat'.* no pattern"):
        fit = PATTERN.fit(flat, samples=data.samples)
    assert fit.assignments.loc["flat"].tolist() == [0, 1, 0]
    assert fit.metrics["bic"] == patterns().metrics["bic"]
    with pytest.raises(oz.InputError, match="Cluster by value"):
        replace(PATTERN, time=None).fit(data)


def test_a_wild_gene_is_named_and_changes_nothing_else():
    data = example().data
    wild = data.values.reindex([*data.values.index, "wild"], fill_value=0.0)
    wild.loc["wild", "mut_30"] = 250
    with pytest.warns(oz.FitWarning, match="'wild'.* far outside"):
        fit = VALUE.fit(wild, samples=data.samples)
    assert fit.assignments["cluster"]["wild"] == 0
    pd.testing.assert_frame_equal(fit.assignments[:400], VALUE.fit(data).assignments)


def test_a_clustering_with_rivals_says_so():
    noise = np.random.default_rng(0).uniform(size=(400, 6))
    with pytest.warns(oz.FitWarning, match="Other clusterings fit about as well"):
        fit = replace(VALUE, clusters=8, covariance="diagonal").fit(with_values(noise))
    assert fit.summary()["stability"].min() < 0.6


@pytest.mark.slow
def test_a_background_takes_scattered_values(x64):
    values = example().data.values.to_numpy(copy=True)
    values[:30] = np.random.default_rng(0).normal(0, 3, (30, 6))
    fit = replace(VALUE, background=True).fit(with_values(values))
    truth = example().truth["cluster"].where(np.arange(400) >= 30, 0)
    assert oz.adjusted_rand_index(fit.assignments["cluster"], truth) > 0.97
    assert programs_likelihood(fit) == pytest.approx(fit.metrics["log_likelihood"], abs=1e-6)


@pytest.mark.slow
def test_patterns_are_found_through_gaps_even_in_the_first_condition(x64):
    fit = PATTERN.fit(with_values(genes(missing=1)))
    assert oz.adjusted_rand_index(fit.assignments["cluster"].to_numpy(), TRUTH) > 0.9
    assert programs_likelihood(fit) == pytest.approx(fit.metrics["log_likelihood"], abs=0.05)


@pytest.mark.slow
def test_the_posterior_of_patterns_surrounds_the_fit():
    sampled = patterns().posterior("svi", steps=300, draws=100, batch_size=100)
    np.testing.assert_allclose(sampled.means, patterns().means, atol=0.1)
    assert (sampled.assignments["cluster"] == patterns().assignments["cluster"]).mean() > 0.99
