import doctest
import threading
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from omiczoo.inference import em, mcmc
from omiczoo.inference.em import run_em
from omiczoo.inference.mcmc import Sampler, Schedule, run_chains
from omiczoo.inference.plan import Plan
from omiczoo.inference.rows import block_rows
from omiczoo.inference.runtime import Run
from tests.inference.toys import (
    Autoregression,
    MemoryStore,
    TwoMeans,
    two_means_data,
    two_means_objective,
)

X = two_means_data()
LIMITS = {"tolerance": 1e-9, "max_iterations": 500}


@pytest.fixture
def run():
    run = Run(seed=3, cores=2)
    with run.scope():
        yield run


@pytest.mark.parametrize("module", [em, mcmc])
def test_the_examples_of_the_public_kernels_work(run, module):
    outcome = doctest.testmod(module, extraglobs={"run": run, "dataclass": dataclass})
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize(("lanes", "batched"), [(1, False), (3, False), (3, True)])
def test_em_scores_exactly_the_parameters_it_returns(run, lanes, batched):
    run = replace(run, plan=Plan(batched))
    starts = run.generator().normal(size=(7, 2))
    ends = run_em(TwoMeans(), block_rows(X, run, 100), starts, run, lanes=lanes, **LIMITS)
    assert ends.converged.all()
    for means, objective, trace, iterations in zip(
        ends.parameters, ends.objective, ends.trace, ends.iterations, strict=True
    ):
        assert objective == pytest.approx(two_means_objective(X, means), abs=1e-10)
        assert trace[iterations - 1] == objective
        assert np.diff(trace[:iterations]).min() > -1e-10
        assert np.isnan(trace[iterations:]).all()


def test_a_failed_start_costs_only_itself_and_a_cut_off_one_says_so(run):
    starts = np.array([[np.nan, 0], [-1, 1], [0.1, 0.2]])
    rows = block_rows(X, run, 100)
    ends = run_em(TwoMeans(), rows, starts, run, lanes=3, **LIMITS)
    assert ends.failed.tolist() == [True, False, False]
    assert not ends.best().failed
    cut = run_em(TwoMeans(), rows, starts, run, lanes=3, tolerance=1e-9, max_iterations=2)
    assert not cut.converged.any()
    assert cut.objective[2] == pytest.approx(two_means_objective(X, cut.parameters[2]))


@settings(max_examples=6)
@given(count=st.integers(1, 40), block=st.integers(1, 50))
def test_blocking_loses_and_invents_no_row(run, count, block):
    values = np.arange(2.0 * count).reshape(2, count)
    rows = block_rows(values, run, block)
    np.testing.assert_array_equal(rows.join(rows.blocks), values)
    np.testing.assert_array_equal(rows.sum(lambda x, weight: x @ weight), values.sum(axis=1))


def test_chains_warm_up_thin_and_differ(run):
    every = run_chains(Autoregression(), None, Schedule(2, 61, 3000), run)
    thinned = run_chains(Autoregression(), None, Schedule(2, 61, 1000, thin=3), run)
    np.testing.assert_array_equal(thinned.draws, every.draws[:, 2::3])
    assert [state["warmed"] for state in every.states] == [61, 61]
    assert abs(np.corrcoef(every.draws)[0, 1]) < 0.12
    assert abs(every.draws.mean()) < 4 * np.sqrt(4 / every.draws.size)  # 4 = (1 + ρ) / (1 - ρ)


def test_batched_chains_equal_separate_ones(run):
    schedule = Schedule(3, 61, 100, thin=2)
    apart = run_chains(Autoregression(), None, schedule, run)
    together = run_chains(Autoregression(), None, schedule, replace(run, plan=Plan(True)))
    np.testing.assert_allclose(together.draws, apart.draws, atol=1e-12)


def test_an_extended_chain_equals_a_longer_one(run):
    kept = replace(run, store=MemoryStore())
    run_chains(Autoregression(), None, Schedule(2, 61, 70), kept)
    kept.store.saved["Sampling-chain-0"]["draws0"][0] = 99  # proves that the first draws are reused
    extended = run_chains(Autoregression(), None, Schedule(2, 61, 200), kept).draws
    unbroken = run_chains(Autoregression(), None, Schedule(2, 61, 200), run).draws
    assert extended[0, 0] == 99
    np.testing.assert_array_equal(extended.ravel()[1:], unbroken.ravel()[1:])


@pytest.mark.parametrize("batched", [False, True])
def test_a_chunk_that_ran_out_of_room_is_redone(run, batched):
    @dataclass(frozen=True)
    class Recorder(Sampler):
        def init(self, key, data, chain):
            return jnp.zeros(24 if chain == 2 else 4, int)

        def step(self, key, data, state, clock):
            return state.at[clock.sweep].set(1, mode="drop")

        def observe(self, data, state):
            return state

        def resize(self, data, before, after):
            return np.pad(before, (0, 20)) if after.all() else None

    run = replace(run, plan=Plan(batched))
    draws = run_chains(Recorder(), None, Schedule(3, 0, 12, chunk=3), run).draws
    np.testing.assert_array_equal(draws, [np.tri(12, 24)] * 3)


class Inner(NamedTuple):
    values: np.ndarray
    nothing: None


class Outer(NamedTuple):
    inner: Inner
    score: float


def test_a_remembered_step_is_not_computed_again(run):
    kept = replace(run, store=MemoryStore())
    kept.remember("step", Outer, lambda: Outer(Inner(np.arange(3), None), 1.5))
    again = kept.remember("step", Outer, lambda: pytest.fail("computed twice"))
    assert (again.inner.values.tolist(), again.inner.nothing, again.score) == ([0, 1, 2], None, 1.5)


def test_jobs_run_at_once_in_the_runs_precision_and_errors_surface(run):
    both = threading.Barrier(2, timeout=60)

    def job(_):
        both.wait()
        return jnp.zeros(()).dtype

    assert run.map(job, range(2)) == [np.float64] * 2
    with pytest.raises(ZeroDivisionError):
        run.map(lambda divisor: 1 / divisor, [1, 0, 2, 3])
