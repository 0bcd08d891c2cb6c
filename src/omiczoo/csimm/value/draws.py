"""Draws of the paper's model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from omiczoo.csimm.draws import Draws, Predictor, Values
from omiczoo.csimm.pairs import to_polar
from omiczoo.csimm.storage import pooled
from omiczoo.csimm.value.storage import parameters_of
from omiczoo.inference.csimm.categorical import BLOCK
from omiczoo.inference.csimm.value import predictive
from omiczoo.inference.runtime import Run
from omiczoo.models.csimm.value import simulate
from omiczoo.models.csimm.value.density import Parameters
from omiczoo.models.csimm.value.profiles import summarise
from omiczoo.results.labelled import draw_count
from omiczoo.validation.errors import listing

_FLOORED_SHARE = 0.05  # of a context's genes, before the floor is worth a warning
_SHATTERED_CLUSTERS, _TINY = 30, 5  # so many clusters, of which most have fewer genes than this


def damped(means: Float[np.ndarray, "... conditions"]) -> np.ndarray:
    """Each context shrinks to the root of its length, so that it cannot drown the others."""
    return means / np.maximum((means**2).sum(-1, keepdims=True), 1e-30) ** 0.25


class ValueDraws(Draws):
    quantity = "Expression"
    partner_label = "local_label"

    def polar_profiles(self) -> Iterator[Float[np.ndarray, "genes axes"]]:
        labels, means = (self.groups["clusters"][name].values for name in ("local_label", "mean"))
        means = damped(means)
        chains, draws, contexts, genes = labels.shape
        for chain in range(chains):
            total = np.zeros((genes, 1 + contexts * means.shape[-1]))
            for x, z in zip(means[chain], labels[chain], strict=True):
                total += to_polar(x[np.arange(contexts), z.T].reshape(genes, -1))
            yield total / draws

    def predictor(self, values: Values, traits: np.ndarray, leave_out: bool, run: Run) -> Predictor:
        layout, jacobian = self.layout, self.layout.log_jacobian(values)
        profiles = summarise(
            layout.standardise(values), layout.design, self.settings.variance_floor
        )
        block = run.plan.block(BLOCK, 8 * self.groups["clusters"]["precision"][0, 0].size)

        def predict(chosen: np.ndarray) -> tuple[Any, Any]:
            draws = parameters_of(self.groups, chosen)
            if not leave_out:
                shape, rate = map(np.asarray, predictive.replicate_posterior(profiles, draws.hyper))
                precisions = run.generator(int(chosen[0])).gamma(shape, 1 / rate)
                draws = draws._replace(noise=profiles.replicated / np.maximum(precisions, 1e-30))
            variances = predictive.new_cluster_variances(draws.hyper)
            logs, expected = predictive.predict(
                profiles, draws, variances, traits, leave_out, block
            )
            return np.asarray(logs) + jacobian, expected

        return predict

    def replicate(self, generator: np.random.Generator, *, prior: bool, reseat: bool) -> Values:
        index, design = generator.integers(draw_count(self.groups)), self.layout.design
        if prior:
            hyper = simulate.draw_hyperparameters(generator, design)
            parameters = simulate.draw_parameters(generator, design, len(self.values), hyper)
        else:
            parameters = parameters_of(self.groups, index)
            parameters = _reseated(generator, parameters) if reseat else parameters
        return self.layout.restore(simulate.draw_values(generator, design, parameters))

    def remarks(self) -> list[str]:
        if not self.layout.centred.any():
            return []
        where = listing(pd.unique(self.layout.context[self.layout.centred]))
        return [f"Every gene has mean zero in {where}, and the model allows for that."]

    def cautions(self) -> list[str]:
        said, settings, groups, layout = [], self.settings, self.groups, self.layout
        counts = np.bincount(groups["estimates"]["cluster"])
        sizes = np.r_[np.ones(counts[0]), counts[1:]]
        if (
            settings.clusters is None
            and len(sizes) >= _SHATTERED_CLUSTERS
            and np.median(sizes) < _TINY
        ):
            said.append(
                f"The genes are shattered into {len(sizes):,} clusters, of median size "
                f"{np.median(sizes):.0f}. This happens when genes respond with different "
                "strengths or arrays are correlated. --cluster-by pattern (cluster_by='pattern') "
                "allows for both."
            )
        if settings.annealing == "always":
            said.append(
                "The draws are approximate, because annealing 'always' heats the chain between "
                "them. Use 'warmup' for probabilities that are exact."
            )
        precisions = np.take_along_axis(
            pooled(groups, "precision"), pooled(groups, "local_label"), -1
        )
        floored = (precisions * settings.variance_floor > 0.5).mean((0, 2))
        if floored.max() > _FLOORED_SHARE:
            where = f" in {layout.contexts[floored.argmax()]!r}" if len(floored) > 1 else ""
            said.append(
                f"{floored.max():.0%} of the genes{where} lie in clusters as tight as the variance "
                "floor allows. Remove genes that are constant or repeated, or lower variance_floor."
            )
        return said


def _reseated(generator: np.random.Generator, parameters: Parameters) -> Parameters:
    """Follow a random gene, or else a random global cluster in each context."""
    top, local = np.asarray(parameters.global_labels), np.asarray(parameters.local_labels)
    concentration = parameters.nested * float(parameters.hyper.global_concentration)
    new = generator.random(len(top)) * (len(top) + concentration) < concentration
    mixed = generator.choice(np.unique(top), (len(local), len(top)))
    labels = np.take_along_axis(local, np.where(new, mixed, generator.choice(top, len(top))), 1)
    return Parameters._make([np.arange(len(top)), labels, *parameters[2:]])
