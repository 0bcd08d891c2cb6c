"""Densities and cluster probabilities of genes, averaged over the draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from omiczoo.csimm.layout import Layout
from omiczoo.csimm.partition import Clustering
from omiczoo.csimm.patterns import is_pattern_fit, stored_patterns
from omiczoo.csimm.storage import modules_of, parameters_of, pooled
from omiczoo.inference.csimm import pattern_predictive, predictive
from omiczoo.inference.csimm.categorical import BLOCK
from omiczoo.inference.runtime import Run
from omiczoo.results.labelled import Groups, draw_count, evenly

_PREDICTION_DRAWS = 100
_DRAWS_AT_ONCE = 25


class Scorer(NamedTuple):
    groups: Groups
    floor: float
    run: Run

    def leave_one_out(self) -> Float[np.ndarray, "draws genes"]:
        """Each fitted gene's log-density given a draw's other genes, its own labels summed out."""
        values = self.groups["observed_data"]["expression"].values
        draws = np.arange(draw_count(self.groups))
        return self._predict(values, draws, np.zeros((len(values), 0)), leave_out=True)[0]

    def new_genes(
        self, values: np.ndarray, clustering: Clustering
    ) -> tuple[Float[np.ndarray, " genes"], Float[np.ndarray, "genes clusters"]]:
        """Each new gene's log-density, and the probability that its partner is in each cluster."""
        draws = evenly(draw_count(self.groups), _PREDICTION_DRAWS)
        members = (clustering[:, None] == np.arange(clustering.max() + 1)).astype(float)
        logs, expected = self._predict(values, draws, members, leave_out=False)
        total = logsumexp(logs, axis=0)
        # A draw counts by how well it explains the gene, as if the gene had been in the fit.
        probabilities = np.clip(np.einsum("dg,dgk->gk", np.exp(logs - total), expected), 0, 1)
        probabilities[:, 0] = np.maximum(1 - probabilities[:, 1:].sum(1), 0)
        return total - np.log(len(draws)), probabilities

    def _predict(
        self, values: np.ndarray, draws: np.ndarray, traits: np.ndarray, leave_out: bool
    ) -> list[np.ndarray]:
        kernel = self._by_pattern if is_pattern_fit(self.groups) else self._by_value
        size = max(
            _DRAWS_AT_ONCE, self.run.plan.batch(1, len(draws), values.nbytes + traits.nbytes)
        )
        # The last batch is filled up with repeats, so that all have one shape.
        batches = np.resize(draws, (-(-len(draws) // size), size))
        parts = self.run.map(kernel(values, traits, leave_out), batches)
        return [np.concatenate(part)[: len(draws)] for part in zip(*parts, strict=True)]

    def _by_value(self, values: np.ndarray, traits: np.ndarray, leave_out: bool) -> Callable:
        layout = Layout.from_dataset(self.groups["constant_data"])
        profiles, jacobian = layout.profiles(values, self.floor), layout.log_jacobian(values)
        block = self.run.plan.block(BLOCK, 8 * self.groups["clusters"]["precision"][0, 0].size)

        def predict(chosen: np.ndarray) -> tuple[Any, Any]:
            draws = parameters_of(self.groups, chosen)
            if not leave_out:
                shape, rate = map(np.asarray, predictive.replicate_posterior(profiles, draws.hyper))
                precisions = self.run.generator(int(chosen[0])).gamma(shape, 1 / rate)
                draws = draws._replace(noise=profiles.replicated / np.maximum(precisions, 1e-30))
            variances = predictive.new_cluster_variances(draws.hyper)
            logs, expected = predictive.predict(
                profiles, draws, variances, traits, leave_out, block
            )
            return np.asarray(logs) + jacobian, expected

        return predict

    def _by_pattern(self, values: np.ndarray, traits: np.ndarray, leave_out: bool) -> Callable:
        patterns, labels = stored_patterns(self.groups, values), modules_of(self.groups)
        means = pooled(self.groups, "module_mean")
        concentrations = self.groups["posterior"]["global_concentration"].values.ravel()
        return lambda at: pattern_predictive.predict(
            patterns, labels[at], means[at], concentrations[at], traits, leave_out
        )
