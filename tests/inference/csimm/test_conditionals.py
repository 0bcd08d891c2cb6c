"""Each conditional that the sampler draws from, against ratios of the naive joint."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import logit, logsumexp

from omiczoo.inference.csimm import categorical
from omiczoo.inference.csimm.value import local, moments, predictive, replicates, updates
from omiczoo.inference.csimm.value.combinations import list_combinations, pick_combination
from omiczoo.inference.csimm.variates import with_variates
from omiczoo.inference.trees import stack
from omiczoo.models.csimm.value.density import local_log_likelihoods
from omiczoo.models.csimm.value.profiles import summarise
from tests.models.csimm import oracle
from tests.models.csimm.oracle import DESIGNS, FLOOR, GENES

pytestmark = pytest.mark.usefixtures("x64")


class Loaded:
    """Variates whose normals are a constant, and whose gammas are their mean and are noted."""

    dtype = jnp.float64

    def __init__(self, normal):
        self.value, self.gammas = normal, []

    def normal(self, shape):
        return jnp.full(shape, self.value)

    def gamma(self, shape, rate):
        self.gammas.append((shape, rate))
        return shape / rate


class Case:
    def __init__(self, name):
        self.design = DESIGNS[name]
        self.values, self.parameters = oracle.example(name)
        self.profiles = summarise(self.values, self.design, FLOOR)
        self.slot = self.parameters.gene_labels[0, 0]

    def roll(self, update):
        """The outcome with normals of 0 and of 1, and the first one's gamma (shape, rate)."""

        def run(normal, profiles, parameters):
            random = Loaded(normal)
            return update(random, profiles, parameters), random.gammas

        jitted = jax.jit(run)
        runs = (jitted(normal, self.profiles, self.parameters) for normal in (0.0, 1.0))
        (middle, gammas), (above, _) = jax.tree.map(np.array, list(runs))
        return middle, above, gammas

    def check(self, log_conditional, parameters, field, index):
        def gap(value):
            owner = parameters if field in parameters._fields else parameters.hyper
            array = np.array(getattr(owner, field))
            array[index] = value
            changed = owner._replace(**{field: array})
            changed = changed if owner is parameters else parameters._replace(hyper=changed)
            return oracle.log_joint(self.values, self.design, changed, FLOOR) - log_conditional(
                value
            )

        assert np.ptp([gap(value) for value in (0.3, 1.1, 2.6)]) < 1e-8, field


def normal(middle, above, index):
    return stats.norm(middle[index], above[index] - middle[index]).logpdf


def gamma(gammas, index):
    shape, rate = np.broadcast_arrays(*gammas[0])
    return stats.gamma(shape[index], scale=1 / rate[index]).logpdf


def test_local_means_and_precisions():
    def update(random, profiles, parameters):
        sums = local.local_moments(parameters, moments.gene_moments(profiles, profiles.means))
        return updates.draw_clusters(random, profiles, parameters, sums)

    case = Case("plain")
    middle, above, gammas = case.roll(update)
    index = 0, case.slot, 1
    case.check(normal(middle.means, above.means, index), case.parameters, "means", index)
    case.check(gamma(gammas, index[:2]), middle, "precisions", index[:2])


@pytest.fixture
def targets(monkeypatch):
    """Replace each random walk by a note of its target at the three values that are checked."""

    def walk(random, log_target, start, scale, steps):
        values = jnp.array([0.3, 1.1, 2.6]).reshape(-1, *[1] * start.ndim) * jnp.ones_like(start)
        random.gammas.append(jax.vmap(log_target)(values))
        return start

    monkeypatch.setattr(updates, "walk", walk)
    monkeypatch.setattr(replicates, "walk", walk)
    return lambda noted, index: dict(zip((0.3, 1.1, 2.6), noted[-1][:, *index], strict=True)).get


def test_local_means_and_precisions_with_replicates(targets):
    case = Case("replicated")
    middle, above, noted = case.roll(replicates.draw_clusters)
    index = 0, case.slot, 1
    case.check(normal(middle.means, above.means, index), case.parameters, "means", index)
    case.check(targets(noted, index[:2]), middle, "precisions", index[:2])


def test_hyperparameters(targets):
    case = Case("replicated")
    middle, above, noted = case.roll(updates.draw_hyperparameters)
    case.check(
        normal(middle.hyper.centre, above.hyper.centre, (0, 1)), case.parameters, "centre", (0, 1)
    )
    for row, field in enumerate(["centre_precision", "variance", "noise_variance"]):
        case.check(gamma(noted, (row, 0)), middle, field, 0)
    walked = [("global_concentration", ()), ("local_concentration", ()), ("degrees", 0)]
    for row, (field, index) in enumerate([*walked, ("degrees", 1), ("noise_degrees", 0)]):
        case.check(targets(noted, [row]), middle, field, index)


def test_true_profiles_and_replicate_variances():
    """The collapsed joint is the complete one over the true profiles' conditional."""
    case, gene = Case("replicated"), 0
    middle, above, _ = case.roll(replicates.draw_true_profiles)
    values, parameters = case.values[gene, :5], case.parameters
    mean, precision = parameters.means[0, case.slot], parameters.precisions[0, case.slot]
    noise, true = parameters.noise[gene, 0], middle + 0.4

    def errors(variance):
        logs = stats.norm(true[gene, 0, case.design.condition[:5]], variance**0.5).logpdf(values)
        return np.nansum(logs)

    complete = stats.norm(mean, precision**-0.5).logpdf(true[gene, 0]).sum() + errors(noise)
    collapsed = oracle.log_gene(case.values[gene], case.design, 0, mean, precision, noise, 0)
    assert complete - normal(middle, above, (gene, 0))(true[gene, 0]).sum() == pytest.approx(
        collapsed
    )

    gammas = case.roll(lambda *arguments: replicates.draw_noise(*arguments, true))[2]
    prior = oracle.precision_prior(
        parameters.hyper.noise_degrees[0], parameters.hyper.noise_variance[0]
    )
    gaps = [
        prior.logpdf(x) + errors(1 / x) - FLOOR * x - gamma(gammas, (gene, 0))(x) for x in (1, 3)
    ]
    assert gaps[0] == pytest.approx(gaps[1])


def test_the_likelihood_of_each_label():
    case = Case("replicated")
    parameters = case.parameters
    table = jax.jit(local_log_likelihoods)(
        case.profiles, parameters.noise, parameters.means, parameters.precisions
    )
    for context, gene in np.ndindex(2, GENES):
        naive = [
            oracle.log_gene(
                case.values[gene],
                case.design,
                context,
                *cluster,
                parameters.noise[gene, context],
                FLOOR,
            )
            for cluster in zip(
                parameters.means[context], parameters.precisions[context], strict=True
            )
        ]
        assert np.ptp(np.asarray(table)[context, :, gene] - naive) < 1e-9


def test_a_founding_weight_averages_to_the_marginal_likelihood():
    case, nodes = Case("plain"), 4000

    @jax.jit
    def weights(profiles, hyper):
        prior = moments.cluster_prior(profiles, hyper)
        sums = moments.gene_moments(profiles, profiles.means)[:3].sum(0)[:, None]
        deviates = logit((np.arange(nodes) + 0.5) / nodes)
        return moments.propose_cluster(prior, moments.spread(prior, sums), deviates, 1.0, False)[1]

    mean = logsumexp(weights(case.profiles, case.parameters.hyper)[0]) - np.log(nodes)
    exact = oracle.log_integrated(case.values, case.design, case.parameters, 0, (0, 1, 2), FLOOR)
    assert mean - 3 * np.log(2 * np.pi) == pytest.approx(exact, abs=1e-3)


def test_the_predictive_density_is_the_sum_over_seats():
    case, gene = Case("plain"), 1
    parameters, hyper = case.parameters, case.parameters.hyper
    draws = stack([parameters])
    variances = predictive.new_cluster_variances(draws.hyper)
    logs = predictive.predict(case.profiles, draws, variances, np.zeros((GENES, 0)), True, 2)[0]
    found = logs[0, gene]

    def density(context, slot):
        cluster = parameters.means[context, slot], parameters.precisions[context, slot]
        return np.exp(oracle.log_gene(case.values[gene], case.design, context, *cluster, 0, FLOOR))

    others = np.delete(parameters.global_labels, gene)
    old = sum(np.prod([density(c, parameters.local_labels[c, q]) for c in (0, 1)]) for q in others)
    new = float(hyper.global_concentration)
    for context in (0, 1):
        seats = [
            density(context, slot) for slot in parameters.local_labels[context, np.unique(others)]
        ]
        fresh = np.exp(
            oracle.log_integrated(case.values, case.design, parameters, context, [gene], 0)
        )
        new *= (sum(seats) + hyper.local_concentration * fresh) / (
            len(seats) + hyper.local_concentration
        )
    expected = (old + new) / (GENES - 1 + hyper.global_concentration)
    assert found == pytest.approx(np.log(expected), abs=0.03)  # the quadrature and its floor


def test_gamma_draws():
    shapes = np.repeat([[0.2], [1.0], [300.0]], 4000, 1)
    draw = jax.jit(
        lambda key: with_variates(key, float, lambda random: random.gamma(jnp.asarray(shapes), 2.0))
    )
    quantiles = stats.gamma(shapes, scale=0.5).cdf(draw(jax.random.key(0)))
    assert stats.kstest(quantiles, "uniform", axis=1).pvalue.min() > 1e-4


def test_categorical_draws_over_many_blocks_groups_and_layers():
    generator, items = np.random.default_rng(0), 20_000
    table, weights = generator.random((2, 48)), generator.random((2, 48))
    labels = generator.integers(48, size=(2, 528), dtype=np.int32)
    sizes = generator.random(528) * (generator.random(528) < 0.7)

    @jax.jit
    def draw(uniforms):
        combinations = list_combinations(jnp.asarray(labels), jnp.asarray(sizes))

        def block(deviates):
            rows = jnp.repeat(table[..., None], len(deviates), -1)
            slot = categorical.pick(rows, jnp.asarray(weights), deviates.T.reshape(2, 2, -1))[0]
            return slot[1], pick_combination(rows, combinations, deviates.T[:3])[0]

        return categorical.map_blocks(block, (uniforms,), items, categorical.BLOCK)

    scores = table[1] * weights[1], sizes * table[0, labels[0]] * table[1, labels[1]]
    for drawn, score in zip(draw(generator.random((items, 4))), scores, strict=True):
        counts, expected = np.bincount(drawn, minlength=len(score)), items * score / score.sum()
        assert not counts[score == 0].any()
        assert (np.abs(counts - expected) < 4.5 * np.sqrt(expected + 2)).all()


def test_the_degrees_cannot_run_away_on_variances_that_float32_cannot_tell_apart():
    case = Case("plain")
    alike = case.parameters._replace(precisions=np.ones_like(case.parameters.precisions))
    alike = alike._replace(hyper=alike.hyper._replace(degrees=0 * alike.hyper.degrees + 5000))

    @jax.jit
    def walked(profiles, start):
        def step(index, now):
            def update(random):
                return updates.draw_hyperparameters(random, profiles, now)

            return with_variates(jax.random.key(index), np.float32, update)

        return jax.lax.fori_loop(0, 200, step, start).hyper

    with jax.enable_x64(False):
        hyper = walked(case.profiles, alike)
    assert np.max(hyper.degrees) < 1e4
    np.testing.assert_allclose(hyper.variance, 1, rtol=0.1)
