"""Each ArviZ function that the manual names, on each kind of sampled fit."""

import re
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import kstest

import omiczoo as oz
from omiczoo.results.arviz_adapter import import_arviz
from tests.support import ROOT, SAVED

pytestmark = pytest.mark.filterwarnings("ignore")
NAMED = {"summary", "loo", "extract", "plot_trace", "plot_ppc", "plot_ppc_dist", "loo_pit"}
NAMED |= {"from_netcdf"}  # in the contract test


@cache
def sampled(case):
    fit = oz.load(SAVED / "format1" / case)
    return fit.posterior("svi", steps=300, draws=100) if case in ("mixl", "mbasic") else fit


def test_the_manual_names_no_function_that_is_not_tested():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md"), *(ROOT / "notebooks").glob("*")]
    texts = (page.read_text() for page in pages if page.is_file())
    assert {name for text in texts for name in re.findall(r"\b(?:az|arviz)\.(\w+)", text)} <= NAMED


@pytest.mark.parametrize("case", ["mbasic", "csimm"])
def test_samples_are_selected_by_name_and_do_not_collide_with_draws(case):
    fit = oz.load(SAVED / "format1" / case)
    data = fit.to_arviz(posterior_predictive=2)
    ((name, stored),) = fit.groups["observed_data"].data_vars.items()
    last = stored["sample"].values[-1]
    exported = data["observed_data"][name]
    assert exported["sample"].values[-1] == last
    np.testing.assert_array_equal(exported.sel(sample=last), stored.sel(sample=last))

    arviz, posterior = import_arviz(), data["posterior"]
    assert arviz.extract(data).sizes["sample"] == posterior.sizes["chain"] * posterior.sizes["draw"]
    assert arviz.extract(data, group="posterior_predictive").sizes["sample"] == 2
    assert len(arviz.summary(data, kind="stats"))
    draw = getattr(arviz, "plot_ppc_dist", None) or arviz.plot_ppc
    assert draw(data, backend="matplotlib") is not None
    plt.close("all")


def pits(data):
    arviz, (name,) = import_arviz(), data["observed_data"].data_vars
    if arviz.__version__.startswith("0."):
        return np.asarray(arviz.loo_pit(data, y=name))
    return arviz.loo_pit(data)[name].values


@pytest.mark.parametrize(
    "case",
    ["csimm", "ssvs", *(pytest.param(x, marks=pytest.mark.slow) for x in ("mixl", "mbasic"))],
)
def test_loo_pit_is_uniform_for_the_right_model_and_not_for_shifted_data(case):
    data = sampled(case).to_arviz(loo_pit=100)
    assert kstest(pits(data), "uniform").pvalue > 0.001
    assert np.isfinite(import_arviz().loo(data).se)
    (observed,) = data["observed_data"].data_vars.values()
    observed.values[:] += 1.5 * observed.values.std()
    assert kstest(pits(data), "uniform").pvalue < 0.001


def test_a_point_fit_has_no_loo_pit():
    with pytest.raises(oz.InputError, match="sampled fit"):
        oz.load(SAVED / "format1" / "mixl").to_arviz(loo_pit=10)
