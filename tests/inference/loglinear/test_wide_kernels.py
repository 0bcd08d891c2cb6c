import itertools

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import betaln, log_softmax, softmax
from scipy.stats import nakagami

from omiczoo.inference.loglinear.regression import Basis, expand
from omiczoo.inference.loglinear.wide import kernel
from omiczoo.inference.loglinear.wide.pseudo_likelihood import PseudoSpikeAndSlab, approximate
from omiczoo.inference.mcmc import Schedule, run_chains
from omiczoo.inference.runtime import Run
from omiczoo.models.loglinear.contrasts import contrasts
from omiczoo.models.loglinear.rows import Rows

LEVELS = (3, 2, 3)
COUNTS = np.array([30, 2, 15, 11, 0, 27, 12, 9, 19, 3, 1, 24, 8, 8, 5, 14, 6, 9])
ROWS = Rows(np.indices(LEVELS).reshape(3, -1), COUNTS, LEVELS)
TERMS = [(), (0,), (1,), (0, 1)]
DESIGN, CODING = Basis(ROWS).design(ROWS.codes, TERMS), contrasts(3)[:, 1:]
OWNERS = np.array([0, 1, 1, 2, 3, 3])


def loss(flat):
    logs = log_softmax(DESIGN.T @ flat.reshape(6, 2) @ CODING.T, axis=1)
    return -COUNTS @ logs[np.arange(18), ROWS.codes[2]]


def problem(dtype):
    counts = (np.eye(3)[ROWS.codes[2]].T * COUNTS)[None, :, None].astype(dtype)
    floats = (np.asarray(x, dtype) for x in (CODING, OWNERS > 0, np.full(6, 1e-9)))
    coding, weights, floors = floats
    design, allowed = DESIGN[None].astype(dtype), counts >= 0
    training = counts / counts.sum()
    return kernel.Problem(
        design, training, counts, allowed, np.int32(1), coding, OWNERS, weights, floors
    )


def test_the_group_lasso_reaches_scipys_minimum():
    def objective(flat):
        squares = np.bincount(OWNERS, (flat.reshape(6, 2) ** 2).sum(axis=1))[1:]
        return loss(flat) / COUNTS.sum() + 0.08 * np.sqrt(squares + 1e-12).sum()

    with Run().scope():
        path = kernel.trace(problem(float), np.zeros((2, 1, 6)), np.array([0.08]), 1, False)
    found = np.asarray(path.coefficients)[:, 0].T.ravel()
    assert objective(found) == pytest.approx(minimize(objective, np.zeros(12)).fun, abs=3e-4)
    assert objective(found) < objective(np.zeros(12)) - 0.02
    assert path.held_out[0, 0] == pytest.approx(-loss(found))


def test_the_kernel_lowers_for_cuda_in_float32():
    arguments = problem("f4"), np.zeros((2, 1, 6), "f4"), np.float32([0.08]), 1, False
    text = kernel.trace.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "while" in text
    assert "callback" not in text
    assert "f64" not in text


def test_the_expansion_peaks_at_scipys_mode():
    linear, information = expand(Basis(ROWS), ROWS, 2, TERMS, 1.0)
    expected = minimize(lambda flat: loss(flat) + flat @ flat / 2, np.zeros(12))
    np.testing.assert_allclose(
        np.linalg.solve(information + np.eye(12), linear), expected.x, atol=1e-3
    )


@pytest.mark.slow
def test_the_gibbs_sampler_matches_enumeration():
    terms, run = [(0, 1), (0, 2), (1, 2), (0, 1, 2)], Run()
    with run.scope():
        data, _ = approximate(
            ROWS._replace(counts=COUNTS // 2), ROWS.codes >= 0, terms, set(terms), run.dtype
        )
        state, _ = run_chains(PseudoSpikeAndSlab(4, 0.1), data, Schedule(2, 100, 10_000), run).draws
    precision, linear = np.asarray(data.precision)[:-4, :-4], np.asarray(data.linear)[:-4]
    models, logs = np.array(list(itertools.product((False, True), repeat=4))), []
    for model in models:
        on, edges = model.repeat(np.asarray(data.widths)), model[:3].sum()
        posterior = precision[np.ix_(on, on)] + np.eye(on.sum()) / 0.1
        fit = (
            linear[on] @ np.linalg.solve(posterior, linear[on])
            - np.linalg.slogdet(0.1 * posterior)[1]
        )
        logs.append(fit / 2 + betaln(1 + edges, 4 - edges))
    exact = softmax(logs) @ models
    assert np.any((exact > 0.1) & (exact < 0.9))
    np.testing.assert_allclose(state.included.mean(axis=(0, 1)), exact, atol=0.02)


@pytest.mark.slow
def test_a_learned_slab_matches_quadrature():
    """Three binary pairs, whose coefficients the expansion leaves all but independent."""
    counts = np.array([30, 20, 14, 13, 15, 12, 22, 31])
    rows, terms = (
        Rows(np.indices((2, 2, 2)).reshape(3, -1), counts, (2, 2, 2)),
        [(0, 1), (0, 2), (1, 2)],
    )
    with (run := Run()).scope():
        data, _ = approximate(rows, rows.codes >= 0, terms, {(0, 1)}, run.dtype)
        data = data._replace(precision=data.precision * np.eye(4))
        state, _ = run_chains(PseudoSpikeAndSlab(1), data, Schedule(1, 100, 30_000), run).draws
    x = np.linspace(-3, 3, 3000)[:, None]
    likelihood = np.exp(np.asarray(data.linear)[:3] * x - np.diag(data.precision)[:3] * x**2 / 2)
    models = np.array(list(itertools.product((False, True), repeat=3)))

    def inclusion(shapes):
        weights = np.zeros(8)
        for shape, variance in itertools.product(shapes, np.asarray(data.variances)):
            slab = nakagami.pdf(abs(x), shape / 2, scale=variance**0.5) / 2
            factors = np.trapezoid(slab * likelihood, x[:, 0], axis=0)
            weights += np.where(models, factors, 1).prod(axis=1)
        weights *= np.exp(betaln(1 + models.sum(axis=1), 4 - models.sum(axis=1)))
        return weights @ models / weights.sum()

    found = state.included.mean(axis=(0, 1))
    np.testing.assert_allclose(found, inclusion(2 ** np.arange(6)), atol=0.02)
    assert np.abs(found - inclusion([1])).max() > 0.04  # a normal slab would be caught
