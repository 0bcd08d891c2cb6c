"""The density and the posterior, against multivariate t distributions that are written out."""

import jax
import numpy as np
import pytest
from scipy import linalg, special, stats

from omiczoo.inference.effects import kernel
from omiczoo.inference.effects.posterior import Columns, Weighted, posterior, summarise
from omiczoo.inference.em import run_em
from omiczoo.inference.runtime import Run
from omiczoo.inference.trees import take
from omiczoo.models.effects.density import Genes, Mixture
from omiczoo.models.effects.simulate import draw_effects

PRIOR_DF, PRIOR_VARIANCE, RATIO = 5.0, 0.7, 0.6


def mixture_of(rng):
    roots, weights = rng.normal(size=(2, 2, 2)), rng.dirichlet(np.ones(9), 1)
    directions = np.array([[1.0, 0], [1, -1]])
    return Mixture(
        roots @ roots.mT + 0.1 * np.eye(2),
        directions,
        np.array([0.5, 6]),
        weights[:, :-1].reshape(1, 4, 2),
        weights[:, -1],
    )


@pytest.mark.parametrize("subjects", [0, 4])
def test_a_gene_with_weights_a_gap_and_subjects(subjects, x64):
    rng = np.random.default_rng(0)
    mixture, contrasts = mixture_of(rng), np.array([[1.0, 0], [0, 1], [1, 1]])
    columns = Columns(
        np.c_[np.ones(8), rng.normal(size=8)],
        np.eye(4)[np.arange(8) // 2, :subjects],
        rng.normal(size=(8, 2)),
    )
    values, weights = rng.normal(size=8) + columns.tested @ [1, -0.5], rng.uniform(0.5, 2, 8)
    weights[3] = 0
    data = Weighted(
        values[None],
        weights[None],
        *np.array([[RATIO], [PRIOR_DF * PRIOR_VARIANCE], [PRIOR_DF + 5]]),
        np.zeros(1, int),
    )
    found = take(posterior(mixture, summarise(columns, data), contrasts), 0)

    seen = weights > 0
    free = linalg.null_space(columns.adjusted[seen].T).T
    y, x, z = (free @ part[seen] for part in (values, columns.tested, columns.subjects))
    noise = free / weights[seen] @ free.T + RATIO * z @ z.T
    shapes = [*mixture.covariances, *(np.outer(u, u) for u in mixture.directions)]
    priors = [scale * shape for shape in shapes for scale in mixture.scales] + [np.zeros((2, 2))]
    logs, means, variances, tails = [], [], [], []
    for prior in priors:
        total = noise + x @ prior @ x.T
        logs.append(stats.multivariate_t(shape=PRIOR_VARIANCE * total, df=PRIOR_DF).logpdf(y))
        gain, df = prior @ x.T @ np.linalg.inv(total), PRIOR_DF + len(y)
        scale = (PRIOR_DF * PRIOR_VARIANCE + y @ np.linalg.solve(total, y)) / df
        spread = np.diag(contrasts @ (prior - gain @ x @ prior) @ contrasts.T) * scale
        means.append(contrasts @ gain @ y), variances.append(spread * df / (df - 2))
        t = means[-1] / np.sqrt(np.abs(spread) + 1e-30)
        tails.append((spread > 1e-12) * stats.t.cdf([t, -t], df))
    joint = np.log(np.r_[mixture.weights.ravel(), mixture.null_weight]) + logs
    shares = special.softmax(joint)
    assert found.log_density == pytest.approx(special.logsumexp(joint) - logs[-1], abs=1e-3)
    np.testing.assert_allclose(found.mean, shares @ means, atol=1e-4)
    np.testing.assert_allclose(
        found.sd**2, shares @ (np.square(means) + variances) - (shares @ means) ** 2, atol=1e-4
    )
    # The tail of t is approximated.
    np.testing.assert_allclose(
        found.lfsr, 1 - np.tensordot(shares, tails, 1).max(axis=0), atol=1e-3
    )
    np.testing.assert_allclose(
        found.estimate,
        contrasts
        @ np.linalg.solve(x.T @ np.linalg.solve(noise, x), x.T @ np.linalg.solve(noise, y)),
        atol=1e-3,
    )


def test_em_never_falls_and_finds_the_spread_that_was_drawn(x64):
    rng, stratum = np.random.default_rng(0), np.zeros(4000, int)
    truth = mixture_of(rng)
    effects = np.asarray(draw_effects(jax.random.key(0), truth, stratum))

    def spread(mixture):
        shapes = np.r_[mixture.covariances, [np.outer(u, u) for u in mixture.directions]]
        return np.tensordot(mixture.weights[0] @ mixture.scales, shapes, 1)

    np.testing.assert_allclose(np.cov(effects.T), spread(truth), atol=0.25)
    score = effects + rng.normal(size=effects.shape)
    squares = np.sum(score**2, axis=1) + rng.chisquare(20, len(score))
    genes, tuning = (
        Genes(np.eye(2)[None], score, squares, np.full(len(score), 22.0), stratum),
        kernel.Tuning(),
    )
    start = take(kernel.start(genes, truth.directions, 1, tuning, rng), None)
    end = run_em(
        kernel.Kernel(tuning), genes, start, Run(), tolerance=0.05, max_iterations=300
    ).best()
    assert np.nanmin(np.diff(end.trace)) > -1e-4
    np.testing.assert_allclose(spread(end.parameters), spread(truth), atol=0.4)
