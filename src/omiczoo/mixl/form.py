"""All that the rest of the package asks of a form."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from omiczoo.inference.mixl import form
from omiczoo.mixl.designs import Terms
from omiczoo.models.mixl.gaussians import Parameters
from omiczoo.models.mixl.variant import Variant

Values = Float[np.ndarray, "genes conditions"]
Genes = Bool[np.ndarray, " genes"]


class Admitted(NamedTuple):
    """What a form makes of the data before the search."""

    aside: Genes  # those that take no part
    reason: str
    terms: Terms
    constants: xr.Dataset  # by which `set_aside` will judge new genes


class Profile(NamedTuple):
    """One cluster, as a plot shows it."""

    mean: Float[np.ndarray, " conditions"]
    covariance: Float[np.ndarray, "conditions conditions"]
    genes: pd.DataFrame
    deviations: pd.Series  # of single replicates


class Form:
    """Each form has a subclass. Its defaults leave the genes as they are."""

    kernel: ClassVar[form.Form]
    covariances: ClassVar[tuple[str, ...]]  # those that "auto" compares
    background: ClassVar[bool]  # by default
    # Words.
    clustered: ClassVar[str]
    basis: ClassVar[str]
    quantity: ClassVar[str]
    remedies: ClassVar[str]  # for unstable clusters

    def admit(self, values: pd.DataFrame, terms: Terms, clusters: int, source: str) -> Admitted:
        raise NotImplementedError

    def set_aside(self, values: Values, model: xr.Dataset) -> Genes:
        """The genes that go to cluster 0, whatever the mixture says of them."""
        raise NotImplementedError

    def can_set_aside(self, model: xr.Dataset) -> bool:
        raise NotImplementedError

    def has_likelihood(self, values: Values) -> Genes:
        return np.ones(len(values), bool)

    def variant(self, model: xr.Dataset) -> Variant:
        constants = (model[name].values for name in ("pinned", "centre", "spread"))
        return self.kernel.variant(bool(model.attrs.get("background")), *constants)

    def sizes(self, centred: Float[np.ndarray, "genes samples"]) -> Any:
        """What the test of differences divides the genes by."""
        return centred.std()

    def points(self, centred: Values) -> Values:
        """What its k-means clusters."""
        return centred

    def like(self, drawn: np.ndarray, observed: pd.DataFrame) -> np.ndarray:
        """Give drawn genes whatever the model leaves out of the observed ones."""
        return drawn

    def displayed(self, genes: pd.DataFrame) -> pd.DataFrame:
        """As the `quantity`."""
        return genes

    def shown(self, profile: Profile) -> Profile:
        return profile

    def remarks(self, means: Float[np.ndarray, "clusters conditions"]) -> Iterator[str]:
        yield from ()

    def unexpected(self, pinned: np.ndarray, *, centred: bool) -> np.ndarray:
        """Those pinned conditions that are worth a warning."""
        raise NotImplementedError

    def simulated_truth(self, models: Iterator[Parameters]) -> Parameters:
        """The first of some random models that this form could recover."""
        return next(models)

    def simulated_values(self, values: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return values
