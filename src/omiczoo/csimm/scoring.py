"""Densities and cluster probabilities of genes, averaged over the draws."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from omiczoo.csimm.layout import Layout
from omiczoo.csimm.partition import Clustering, composition
from omiczoo.csimm.storage import parameters_of
from omiczoo.inference.csimm.predictive import mixture, replicate_evidence, seat
from omiczoo.inference.csimm.start import padded
from omiczoo.inference.runtime import Run
from omiczoo.models.csimm.density import Parameters
from omiczoo.results.labelled import Groups, draw_count, evenly

_PREDICTION_DRAWS = 100
_SLOT_STEP = 32  # draws are padded to a multiple, so that fits of one shape share a kernel


class Scorer(NamedTuple):
    groups: Groups
    layout: Layout
    floor: float
    run: Run

    def leave_one_out(self, values: np.ndarray) -> Float[np.ndarray, "draws genes"]:
        """Each fitted gene's log-density given a draw's other genes, its own labels summed out."""
        profiles = self.layout.profiles(values, self.floor)

        def one(index: int) -> np.ndarray:
            parameters = self._parameters(index)
            draw = mixture(parameters)
            traits = np.zeros((len(draw.sizes), 1))
            logs = seat(profiles, parameters.noise, draw, traits, leave_out=True)[0]
            return np.asarray(logs) + replicate_evidence(profiles, parameters.hyper)[0]

        logs = self.run.map(one, range(draw_count(self.groups)))
        return np.array(logs) + self.layout.log_jacobian(values)

    def new_genes(
        self, values: np.ndarray, clustering: Clustering
    ) -> tuple[Float[np.ndarray, " genes"], Float[np.ndarray, "genes clusters"]]:
        """Each new gene's log-density, and the probability that its partner is in each cluster."""
        profiles = self.layout.profiles(values, self.floor)

        def one(index: int) -> tuple[np.ndarray, np.ndarray]:
            parameters = self._parameters(index)
            draw = mixture(parameters)
            within, shape, rate = replicate_evidence(profiles, parameters.hyper)
            precisions = np.maximum(self.run.generator(int(index)).gamma(shape, 1 / rate), 1e-30)
            counts = composition(clustering, np.asarray(draw.members), len(draw.sizes))
            shares = counts / np.maximum(draw.sizes, 1)[:, None]
            noise = profiles.replicated / precisions
            logs, expected = seat(profiles, noise, draw, shares, leave_out=False)
            return np.asarray(logs) + within, np.asarray(expected, np.float32)

        chosen = evenly(draw_count(self.groups), _PREDICTION_DRAWS)
        logs, expected = zip(*self.run.map(one, chosen), strict=True)
        total = logsumexp(logs, axis=0)
        # A draw counts by how well it explains the gene, as if the gene had been in the fit.
        shares = sum(np.exp(x - total)[:, None] * y for x, y in zip(logs, expected, strict=True))
        probabilities = np.clip(shares, 0, 1)
        probabilities[:, 0] = np.maximum(1 - probabilities[:, 1:].sum(1), 0)
        return total - np.log(len(chosen)) + self.layout.log_jacobian(values), probabilities

    def _parameters(self, index: int) -> Parameters:
        parameters = parameters_of(self.groups, self.layout, index)
        return padded(parameters, -parameters.precisions.shape[1] % _SLOT_STEP)
