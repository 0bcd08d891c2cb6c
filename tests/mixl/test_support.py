"""Only clusters that the data support are reported, and the seed does not choose them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import omiczoo as oz
from tests.mixl.support import example, with_values


def noise(seed):
    data = example(cluster_by="pattern").data
    return with_values(np.random.default_rng(seed).normal(size=data.values.shape), data)


@pytest.mark.parametrize("seed", range(3))
def test_noise_has_no_clusters(seed, tmp_path):
    fit = example(cluster_by="pattern").model.fit(noise(seed))
    assert fit.metrics["clusters"] == 0
    assert not fit.assignments["cluster"].any()
    assert fit.findings()[0].startswith("No clusters")
    fit.save(tmp_path / "fit")
    assert oz.load(tmp_path / "fit").findings() == fit.findings()


def test_clusters_that_are_forced_on_noise_come_with_a_warning():
    model = replace(example(cluster_by="pattern").model, clusters=4)
    with pytest.warns(oz.FitWarning) as said:
        model.fit(noise(0))
    assert any("No clusters" in str(each.message) for each in said)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::omiczoo.FitWarning")
@pytest.mark.parametrize("columns", [[15], [15, 16, 17]], ids=["one sample", "every replicate"])
def test_a_small_cluster_stays_only_if_it_replicates(columns):
    simulated = example(replicates=3)
    values = simulated.data.values.to_numpy().copy()
    few = np.flatnonzero(simulated.truth["cluster"] == 1)[:10]
    values[np.ix_(few, columns)] += (
        24 * simulated.data.values.T.diff().abs().median().median() / len(columns)
    )
    model = replace(simulated.model, clusters=range(3, 8), covariance="scaled")
    fit = model.fit(with_values(values, simulated.data))
    clusters = fit.assignments["cluster"]
    apart = (clusters == clusters.iloc[few].mode()[0]).sum() < 15
    dropped = any("did not come back" in warning for warning in fit.warnings)
    assert (apart, dropped) == (len(columns) > 1, len(columns) == 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::omiczoo.FitWarning")
def test_two_seeds_agree_on_a_real_time_course(shared):
    folder = shared / "data" / "fission780"
    data = oz.read_matrix(folder / "expression.tsv", folder / "samples.tsv")
    model = oz.MixL(level="strain", time="minute", cluster_by="pattern", permutations=0)
    found = pd.concat(
        [model.fit(data, seed=seed).assignments["cluster"] for seed in (1, 2)], axis=1
    )
    assert oz.adjusted_rand_index(found.iloc[:, 0], found.iloc[:, 1]) > 0.9
