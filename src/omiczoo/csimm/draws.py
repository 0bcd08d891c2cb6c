"""A fit's draws, and all that the rest of the package asks of their form."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from omiczoo.csimm import pairs, partition
from omiczoo.csimm.layout import Layout
from omiczoo.csimm.partition import Clustering
from omiczoo.csimm.settings import CSIMMSettings
from omiczoo.csimm.storage import pooled
from omiczoo.inference.runtime import Run
from omiczoo.results.labelled import Groups, evenly

Values = Float[np.ndarray, "genes samples"]
# From some draws' numbers to each gene's log-density, and the expected traits of its partner.
Predictor = Callable[[Int[np.ndarray, " draws"]], tuple[Any, Any]]


@dataclass(frozen=True)
class Draws:
    """Each form has a subclass."""

    quantity: ClassVar[str]  # what `shown` holds
    partner_label: ClassVar[str]  # the labels whose sharing enters the similarity

    settings: CSIMMSettings
    groups: Groups

    @cached_property
    def layout(self) -> Layout:
        return Layout.from_dataset(self.groups["constant_data"])

    @property
    def values(self) -> Values:
        return self.groups["observed_data"]["expression"].values

    def similarity(self, polar: np.ndarray) -> pairs.Similarity:
        labels = pooled(self.groups, self.partner_label)
        kept = labels[evenly(len(labels), pairs.SIMILARITY_DRAWS)]
        return pairs.Similarity(polar, pairs.compact(kept))

    def shown(self) -> pd.DataFrame:
        """Genes × (context, condition), as plots show them."""
        return self.layout.condition_means(self.values)

    def views(self) -> list[np.ndarray]:
        """The genes, in each space in which a gap between two clusters would count."""
        return [self.shown().to_numpy()]

    def polar_profiles(self) -> Iterator[Float[np.ndarray, "genes axes"]]:
        """Each chain's means, for each gene, of its cluster profile's length and unit vector.

        They come one at a time, since each is as large as the data.
        """
        raise NotImplementedError

    def pooled_profiles(self) -> Float[np.ndarray, "genes axes"]:
        """The polar profiles on which the similarity is taken."""
        return reduce(np.add, self.polar_profiles()) / self.groups["clusters"].sizes["chain"]

    def clustering(self, merges: np.ndarray, labels: pairs.Labels, run: Run) -> Clustering:
        """The one that stands for the draws' global `labels`."""
        return partition.choose(merges, labels)

    def predictor(self, values: Values, traits: np.ndarray, leave_out: bool, run: Run) -> Predictor:
        raise NotImplementedError

    def replicate(self, generator: np.random.Generator, *, prior: bool, reseat: bool) -> Values:
        """New values for the fitted genes, from the prior or from one draw.

        With `reseat`, each gene draws its cluster anew, as a further gene would.
        """
        raise NotImplementedError

    def remarks(self) -> list[str]:
        """Findings of this form alone."""
        raise NotImplementedError

    def cautions(self) -> list[str]:
        raise NotImplementedError
