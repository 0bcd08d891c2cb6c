"""What every model promises."""

import copy
import dataclasses
import json
import sys
from importlib import import_module
from importlib.util import find_spec

import jax
import numpy as np
import pandas as pd
import pytest

import omiczoo as oz
from omiczoo.inference import em
from omiczoo.report.plotting import to_png
from omiczoo.results.arviz_adapter import import_arviz
from tests.case import Case
from tests.support import CASES, assert_same_fit, compilations, example, fitted, poisson_example

EVERY = CASES | {"poisson": Case(None, poisson_example)}
# Every form is in the quick set. CSIMM's second method has quick tests of its own.
pytestmark = pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.slow] * ("variational" in c)) for c in EVERY]
)


def assert_mixed(data):
    """Of every quantity. A constant has no R-hat."""
    arviz = import_arviz()
    ess, rhat = (
        np.concatenate([np.ravel(values) for values in measure(data).data_vars.values()])
        for measure in (arviz.ess, arviz.rhat)
    )
    assert np.nanmin(ess) > 100
    assert np.nanmax(rhat) < 1.05


def test_the_simulated_truth_is_recovered(case):
    fit = fitted(case)
    EVERY[case].assert_recovers(fit, example(case)[1])
    assert fit.converged
    assert fit.warnings == ()
    assert not jax.config.jax_enable_x64


def test_the_density_that_is_fitted_is_that_of_the_numpyro_program(case, x64):
    if case == "poisson":
        pytest.skip("a user's model need have no program")
    fit = fitted(case)
    model = f"omiczoo.models.{fit.settings.name}"
    package = f"{model}.{fit.form}" if fit.form else model
    for part in ("density", "simulate", "program"):  # what forms share sits one level up
        assert import_module(f"{package if find_spec(f'{package}.{part}') else model}.{part}")
    ours, programs = map(np.asarray, CASES[case].log_densities(fit))
    assert np.isfinite(ours).all()
    assert np.ptp(ours) > 1e-3, "the densities must be compared at different points"
    np.testing.assert_allclose(ours, programs, rtol=1e-9, atol=1e-7)


def test_the_same_seed_gives_the_same_result(case):
    data, _, model = example(case)
    if isinstance(data, oz.Matrix):  # and the order of the samples is no part of the data
        data = dataclasses.replace(data, values=data.values.iloc[:, ::-1])
    assert_same_fit(fitted(case), model.fit(data, seed=0))


def test_a_second_fit_of_the_same_shape_compiles_nothing(case):
    fitted(case)
    data, truth, model = example(case, seed=1)
    with compilations() as compiled:
        fit = model.fit(data, seed=5)
        assert compiled == []
        jax.jit(lambda x: x + 1)(1)
        assert len(compiled) == 1, "the listener hears nothing"
    EVERY[case].assert_recovers(fit, truth)


def test_save_then_load_is_exact_and_arviz_opens_the_file(case, tmp_path):
    fit = fitted(case)
    fit.save(tmp_path)
    loaded = oz.load(tmp_path)
    assert_same_fit(fit, loaded)
    data = example(case, seed=1)[0]
    pd.testing.assert_frame_equal(fit.predict(data), loaded.predict(data), check_exact=True)

    opened = import_arviz().from_netcdf(str(tmp_path / "result.nc"))
    assert list(opened["posterior"].data_vars) == list(fit.to_arviz()["posterior"].data_vars)
    summary = json.loads((tmp_path / "summary.json").read_text())
    expected = {"model", "version", "seed", "settings", "converged", "warnings"}
    if fit._sampled and EVERY[case].chains:
        expected |= {"max_rhat", "min_ess"}
    elif fit.settings.name in ("mixl", "mbasic", "poisson"):
        expected |= {"log_likelihood", "parameters", "bic", "clusters"}
    assert expected <= set(summary)
    assert summary["form"] == loaded.form == EVERY[case].form
    assert isinstance(loaded, fit.settings.fit_class)
    assert summary["files"] == sorted(path.name for path in tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore")
def test_arviz_reads_the_result(case):
    arviz, fit = import_arviz(), fitted(case)
    predictive = [] if case == "poisson" else ["prior_predictive", "posterior_predictive"]
    data = fit.to_arviz(**dict.fromkeys(predictive, 3))
    assert len(arviz.summary(data, kind="stats"))
    assert not any("_dim_" in str(name) for name in data["posterior"].dims)
    for group in predictive:
        for name, draws in data[group].data_vars.items():
            assert draws.shape == (1, 3, *data["observed_data"][name].shape)
    if fit._sampled and EVERY[case].chains:
        assert "sample_stats" in data
        assert_mixed(data)
        posterior = data["posterior"]
        name = next(name for name, draws in posterior.data_vars.items() if draws.values.std() > 0)
        posterior[name].values[0] += 100  # one chain of one quantity goes astray
        with pytest.raises(AssertionError):
            assert_mixed(data)
        posterior[name].values[0] -= 100
        assert np.isfinite(arviz.loo(data).se)
        assert arviz.plot_trace(data, backend="matplotlib") is not None


def test_a_fit_is_immutable_and_shows_itself(case):
    fit = fitted(case)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.converged = False
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.settings.name = "other"
    before, edited = fit.summary(), fit.summary()
    edited.iloc[:, 0] = edited.iloc[:, 0].to_numpy()[::-1]
    pd.testing.assert_frame_equal(fit.summary(), before)
    assert_same_fit(fit, copy.deepcopy(fit))
    assert fit.title in repr(fit)
    assert "<table" in fit._repr_html_()
    assert to_png(fit.plot()).startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_bad_sample_is_named_in_the_warnings_and_the_saved_checks(case, tmp_path):
    data, _, model = example(case)
    if case == "poisson" or isinstance(data, oz.Table):
        assert "samples" not in fitted(case)._all_plots()
        return
    values, bad = data.values.copy(), data.values.columns[1]
    values[bad] = values[bad] // 1000 if values.min(axis=None) >= 0 else values[bad] + 50
    with pytest.warns(oz.FitWarning) as caught:
        model.fit(dataclasses.replace(data, values=values)).save(tmp_path)
    assert any(f"sample {bad!r}" in str(warning.message) for warning in caught)
    plane = oz.load(tmp_path).plot("samples").axes[1]
    assert any(text.get_text() == bad for text in plane.texts)


def test_simulated_data_score_like_the_real_ones(case):
    fit, data = fitted(case), example(case)[0]
    assert fit.score(fit.simulate(seed=1)) == fit.score(fit.simulate(seed=1))
    assert fit.score(fit.simulate(seed=1)) != fit.score(fit.simulate(seed=2))
    expected = pytest.approx(fit.score(data), rel=EVERY[case].likeness, abs=0.7)
    assert fit.score(fit.simulate(seed=1)) == expected


def lower_every_kernel_for_cuda(monkeypatch):
    """Returns a dict that gains the text of each jitted function that the host goes on to call."""
    lowered, is_jitted = {}, type(jax.jit(abs))

    def spy(jitted):
        def call(*arguments, **options):
            leaves = jax.tree.leaves((arguments, options))
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
                key = jitted, type(arguments[0])  # a driver's first argument is the kernel
                if key not in lowered:
                    traced = jitted.trace(*arguments, **options)
                    lowered[key] = traced.lower(lowering_platforms=("cuda",)).as_text()
            return jitted(*arguments, **options)

        return call

    for name, module in list(sys.modules.items()):
        for attribute, value in list(vars(module).items()) if name.startswith("omiczoo.") else ():
            if type(value) is is_jitted:
                monkeypatch.setattr(module, attribute, spy(value))
    driver = spy(em._jitted())  # which is jitted on its first use
    monkeypatch.setattr(em, "_jitted", lambda: driver)
    return lowered


@pytest.mark.slow
def test_float32_recovers_the_truth_with_kernels_that_lower_for_cuda(case, monkeypatch):
    monkeypatch.setenv("OMICZOO_PLAN", "accelerator")
    data, truth, model = example(case)
    lowered = lower_every_kernel_for_cuda(monkeypatch)
    fit = model.fit(data, precision="float32")
    EVERY[case].assert_recovers(fit, truth)
    assert fit.converged
    assert lowered
    for text in lowered.values():
        assert "callback" not in text
        assert "f64" not in text
