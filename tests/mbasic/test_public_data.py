"""Fits of public data, against their published calls or their simulated truth."""

import numpy as np
import pandas as pd
import pytest

import omiczoo as oz
from experiments.benchmark.mbasic import area_under_curve, read_simulated

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::omiczoo.FitWarning")]


def test_states_match_the_peak_calls_of_tamoxifen(shared):
    folder = shared / "data/tamoxifen"
    data = oz.read_matrix(folder / "counts.tsv", folder / "samples.tsv")
    fit = oz.MBASIC(clusters=6).fit(data)
    called = pd.read_csv(folder / "called.tsv", sep="\t", index_col=0)[data.samples.index]
    assert area_under_curve(fit.states()[data.samples["condition"]], called) > 0.9
    assert any("cannot pin down 6 clusters" in warning for warning in fit.warnings)
    assert any("--cluster-by pattern" in warning for warning in fit.warnings)


def test_controls_do_not_worsen_the_states_of_tamoxifen(shared):
    folder = shared / "data/tamoxifen"
    files = folder / "counts.tsv", folder / "samples.tsv"
    data = oz.read_matrix(*files, control=folder / "control.tsv")
    called = pd.read_csv(folder / "called.tsv", sep="\t", index_col=0)[data.samples.index]
    states = oz.MBASIC(clusters=6).fit(data).states()
    assert area_under_curve(states[data.samples["condition"]], called) > 0.92


def test_the_authors_hardest_simulation_is_recovered(shared):
    data, truth = read_simulated(shared / "data/mbasic_sim_negbin")
    fit = oz.MBASIC(family="negbin", clusters=20).fit(data)
    assert oz.adjusted_rand_index(fit.assignments["cluster"], truth["cluster"]) > 0.97
    assert np.mean(fit.calls != truth.drop(columns="cluster")) < 1.2 * 0.039
