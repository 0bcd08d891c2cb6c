"""Densities and cluster probabilities of genes, averaged over the draws."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from omiczoo.csimm.draws import Draws
from omiczoo.csimm.partition import Clustering
from omiczoo.inference.runtime import Run
from omiczoo.results.labelled import draw_count, evenly

_PREDICTION_DRAWS = 100
_DRAWS_AT_ONCE = 25


class Scorer(NamedTuple):
    fitted: Draws
    run: Run

    def leave_one_out(self) -> Float[np.ndarray, "draws genes"]:
        """Each fitted gene's log-density given a draw's other genes, its own labels summed out."""
        values = self.fitted.values
        draws = np.arange(draw_count(self.fitted.groups))
        return self._predict(values, draws, np.zeros((len(values), 0)), leave_out=True)[0]

    def new_genes(
        self, values: np.ndarray, clustering: Clustering
    ) -> tuple[Float[np.ndarray, " genes"], Float[np.ndarray, "genes clusters"]]:
        """Each new gene's log-density, and the probability that its partner is in each cluster."""
        draws = evenly(draw_count(self.fitted.groups), _PREDICTION_DRAWS)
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
        size = max(
            _DRAWS_AT_ONCE, self.run.plan.batch(1, len(draws), values.nbytes + traits.nbytes)
        )
        # The last batch is filled up with repeats, so that all have one shape.
        batches = np.resize(draws, (-(-len(draws) // size), size))
        parts = self.run.map(self.fitted.predictor(values, traits, leave_out, self.run), batches)
        return [np.concatenate(part)[: len(draws)] for part in zip(*parts, strict=True)]
