"""A fit that clusters genes by pattern, and leaves out those that have none."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.inference.mixl.pattern.kernel import ByPattern
from omiczoo.mixl.checks import check_values
from omiczoo.mixl.designs import Terms, for_patterns
from omiczoo.mixl.fit import MixLFit
from omiczoo.mixl.form import Admitted, Form, Genes, Profile, Values
from omiczoo.models.mixl.gaussians import Parameters
from omiczoo.models.mixl.pattern.density import FEWEST_CONDITIONS, has_pattern, z_scores
from omiczoo.validation.errors import InputError


class PatternForm(Form):
    # Full covariances would tell patterns apart by their noise, and not only by their shape.
    kernel, covariances, background = ByPattern(), ("scaled",), True
    clustered, basis, quantity = " by pattern", "patterns of expression", "z-score"
    remedies = "ask for fewer"

    def admit(self, values: pd.DataFrame, terms: Terms, clusters: int, source: str) -> Admitted:
        terms, kept = for_patterns(terms, values.columns[0]), has_pattern(values.to_numpy())
        if not kept.any():
            raise InputError(
                f"No gene of {source} has a pattern, which takes {FEWEST_CONDITIONS} conditions "
                "with values that are not all equal. Cluster by value instead."
            )
        patterns = pd.DataFrame(z_scores(values[kept].to_numpy()).round(9), columns=values.columns)
        check_values(patterns, clusters, f"the patterns of {source}")
        reason = f"are constant or have under {FEWEST_CONDITIONS} values, and so no pattern"
        return Admitted(~kept, reason, terms, xr.Dataset())

    def set_aside(self, values: Values, model: xr.Dataset) -> Genes:
        return ~has_pattern(values)

    def can_set_aside(self, model: xr.Dataset) -> bool:
        return True

    def has_likelihood(self, values: Values) -> Genes:
        return has_pattern(values)

    def sizes(self, centred: np.ndarray) -> Any:
        return centred.std(axis=1, keepdims=True)

    def points(self, centred: Values) -> Values:
        return centred / (np.linalg.norm(centred, axis=1, keepdims=True) + 1e-12)

    def like(self, drawn: np.ndarray, observed: pd.DataFrame) -> np.ndarray:
        return np.c_[observed.mean(axis=1)] + np.c_[observed.std(axis=1, ddof=0)] * drawn

    def displayed(self, genes: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(z_scores(genes.to_numpy()), genes.index, genes.columns)

    def shown(self, profile: Profile) -> Profile:
        """About their own means, where the first condition is as uncertain as any other."""
        mean, covariance, genes, deviations = profile
        centring = np.eye(len(mean)) - 1 / len(mean)
        return Profile(
            centring @ mean,
            centring @ covariance @ centring,
            self.displayed(genes),
            deviations / genes.std(axis=1, ddof=0).mean(),
        )

    def unexpected(self, pinned: np.ndarray, *, centred: bool) -> np.ndarray:
        return pinned[1:]  # the first condition is 0 by definition

    def simulated_truth(self, models: Iterator[Parameters]) -> Parameters:
        truth = next(filter(_has_distinct_shapes, models), None)
        if truth is None:
            raise InputError("These clusters cannot all have distinct patterns. Give more times.")
        return truth._replace(means=truth.means - truth.means[:, :1])

    def simulated_values(self, values: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        shape = len(values), 1
        return generator.normal(8, 2, shape) + generator.lognormal(0, 0.6, shape) * values


def _has_distinct_shapes(parameters: Parameters) -> bool:
    centred = parameters.means - parameters.means.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(centred, axis=1)
    return bool(
        lengths.all() and np.all(np.triu(centred @ centred.T, 1) < 0.7 * np.outer(lengths, lengths))
    )


class PatternFit(MixLFit):
    form = "pattern"
    _form = PatternForm()
