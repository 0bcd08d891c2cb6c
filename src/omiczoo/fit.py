"""What every fit shares. A fit is its settings and its labelled arrays, and nothing else.

Every table, plot and prediction is derived from those, so a loaded fit equals the saved one.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.errors import InputError, listing
from omiczoo.provenance import Provenance, provenance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from omiczoo.inference.runtime import Run


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """An immutable result.

    Attributes:
        settings: the model that was fitted.
        converged: False if the optimiser or the chains did not settle.
        warnings: each reason for care, with what to do about it.
        metrics: the headline numbers, as in `summary.json`.
    """

    title: ClassVar[str]

    settings: Any
    converged: bool
    warnings: tuple[str, ...]
    metrics: Mapping[str, Any]
    _groups: Mapping[str, xr.Dataset]
    _provenance: Provenance

    def __post_init__(self) -> None:
        for group in self._groups.values():
            for variable in group.data_vars.values():
                variable.values.flags.writeable = False
        plain = {name: np.asarray(value).tolist() for name, value in self.metrics.items()}
        object.__setattr__(self, "metrics", MappingProxyType(plain))

    def __reduce__(self) -> tuple[Any, ...]:
        state = self.converged, self.warnings, dict(self.metrics), self._groups, self._provenance
        return type(self), (self.settings, *state)

    @classmethod
    def _from_run(
        cls,
        settings: Any,
        run: "Run",
        groups: Mapping[str, xr.Dataset],
        *,
        converged: bool,
        warnings: Iterable[str],
        metrics: Mapping[str, Any],
    ) -> Self:
        """Build a fit from ArviZ groups: `posterior`, `observed_data`, `estimates` and so on."""
        return cls(settings, bool(converged), tuple(warnings), metrics, groups, provenance(run))

    def _with_warnings(self, more: Iterable[str]) -> Self:
        return replace(self, warnings=tuple(dict.fromkeys([*more, *self.warnings])))

    @property
    def seed(self) -> int:
        return self._provenance.seed

    @property
    def _sampled(self) -> bool:
        return self._groups["posterior"].sizes["draw"] > 1

    # What each model supplies.

    def summary(self) -> pd.DataFrame:
        """One row for each cluster or term."""
        raise NotImplementedError

    def predict(self, data: Any, *, samples: Any = None) -> pd.DataFrame:
        """Apply the fit to new data."""
        raise NotImplementedError

    def score(self, data: Any, *, samples: Any = None) -> float:
        """The mean log-likelihood of each new gene, locus or observation. Higher is better."""
        raise NotImplementedError

    def simulate(self, *, seed: int = 0) -> Any:
        """Draw new data, shaped like the fitted data, that `fit` accepts."""
        raise NotImplementedError

    def _findings(self) -> list[str]:
        """What was found, in a few plain sentences."""
        raise NotImplementedError

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The result folder's TSV files by stem, the main one first. Indexes are not written."""
        raise NotImplementedError

    def _plots(self) -> dict[str, Callable[..., "Figure"]]:
        """The plots that apply to this fit, the main one first. Docstrings are the captions."""
        raise NotImplementedError

    def _diagnostics(self) -> dict[str, pd.DataFrame]:
        """Small tables for the report's diagnostics, by heading."""
        raise NotImplementedError

    def _likelihood_basis(self) -> tuple[str, np.ndarray]:
        """What the likelihood is of, in words, and those values in a settings-free order.

        Two fits are comparable only if both parts agree.
        """
        raise NotImplementedError

    def _pointwise(self) -> xr.Dataset | None:
        """The log-likelihood of each observation under each draw, where that is defined."""
        return None

    def _predictive(self, draws: int, seed: int, *, prior: bool) -> xr.Dataset:
        """Simulated versions of `observed_data`, with leading (chain, draw) axes."""
        raise NotImplementedError

    def _files(self) -> dict[str, str]:
        """Any other text files of the result folder, by name."""
        return {}

    # What all models share.

    def plot(self, kind: str | None = None, **options: Any) -> "Figure":
        """Draw the main plot, or the one named by `kind`, as a matplotlib figure."""
        plots = self._plots()
        if kind is not None and kind not in plots:
            raise InputError(f"This fit has no plot {kind!r}. It has {listing(plots, 20)}.")
        from omiczoo.plotting import style

        with style():
            return plots[kind or next(iter(plots))](**options)

    def to_arviz(
        self, *, prior_predictive: int = 0, posterior_predictive: int = 0, seed: int = 0
    ) -> Any:
        """Return what the installed ArviZ takes, with that many predictive draws if asked."""
        from omiczoo.arviz_adapter import to_arviz

        return to_arviz(self, prior_predictive, posterior_predictive, seed)

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the result folder, whole or not at all. `force` allows a folder that is in use."""
        from omiczoo.results.folder import save

        save(self, path, force=force)

    def _headline(self) -> str:
        return f"{self.title} fit, {'converged' if self.converged else 'NOT converged'}."

    def __repr__(self) -> str:
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([self._headline(), *self._findings(), *warnings])

    def _repr_html_(self) -> str:
        from omiczoo.report.page import card

        return card(self)
