"""What every fit shares. A fit is its settings and its labelled arrays, and nothing else."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.execution.provenance import Provenance, provenance
from omiczoo.results.labelled import Groups, stored_table, table_group
from omiczoo.results.loo_pit import paired, select_draws, thinned
from omiczoo.results.record import Record
from omiczoo.validation.errors import InputError, listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from omiczoo.inference.runtime import Run
    from omiczoo.preprocessing.intake import Taken
    from omiczoo.report.charts import Drawing, Profiles
    from omiczoo.report.page import Section

SAMPLE_CHECKS, SYMBOLS = "sample_checks", "symbols"


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """An immutable result, and the base class for the result of a model of your own.

    A subclass sets `title`, and supplies `summary`. It may add `findings`, `tables`, `plots`,
    `predict`, `score`, `simulate` and `predictive`. Each derives its answer from `settings` and
    `groups` alone, so that a loaded fit equals the saved one.

    Attributes:
        form: "value", "pattern", "full" or "wide". None if the model has only one form.
        settings: the model that was fitted.
        converged: False if the optimiser or the chains did not settle.
        warnings: each reason for care, with what to do about it.
        metrics: the headline numbers, as in `summary.json`.
        groups: the labelled arrays, by ArviZ group. Their layout is the model's own affair.
    """

    title: ClassVar[str]
    form: ClassVar[str | None] = None

    settings: Any
    converged: bool
    warnings: tuple[str, ...]
    metrics: Mapping[str, Any]
    groups: Mapping[str, xr.Dataset]
    _provenance: Provenance
    _device: str | None = None  # where `predict` and `score` run; it is not saved

    def __post_init__(self) -> None:
        for group in self.groups.values():
            for variable in group.data_vars.values():
                variable.values.flags.writeable = False
        plain = {name: np.asarray(value).tolist() for name, value in self.metrics.items()}
        object.__setattr__(self, "metrics", MappingProxyType(plain))

    def __reduce__(self) -> tuple[Any, ...]:
        state = self.converged, self.warnings, dict(self.metrics), self.groups, self._provenance
        return type(self), (self.settings, *state)

    @classmethod
    def from_run(
        cls,
        settings: Any,
        run: "Run",
        groups: Mapping[str, xr.Dataset],
        *,
        converged: bool,
        warnings: Iterable[str] = (),
        metrics: Mapping[str, Any] = MappingProxyType({}),
    ) -> Self:
        """Build a fit from ArviZ groups: `posterior`, `observed_data`, `estimates` and so on.

        `posterior` starts with the axes `chain` and `draw`. A point estimate may leave them out.
        """
        if "posterior" not in groups:
            raise ValueError("A fit needs a 'posterior' group, with its estimates or its draws.")
        if "draw" not in groups["posterior"].dims:
            groups = {**groups, "posterior": groups["posterior"].expand_dims(chain=[0], draw=[0])}
        said = tuple(warnings)
        if not converged and not said:
            said = ("The fit did not converge.",)
        return cls(settings, bool(converged), said, metrics, groups, provenance(run), run.device)

    @classmethod
    def _of_form(cls, form: str | None) -> type[Self] | None:
        """The subclass for the results of that form."""
        if cls.form == form:
            return cls
        return next(filter(None, (kind._of_form(form) for kind in cls.__subclasses__())), None)

    def _run(self, seed: int = 0) -> "Run":
        """For work after the fit, on the device that was chosen for it."""
        from omiczoo.execution.resources import make_run

        return make_run(seed=seed, device=self._device).alone

    def _with_checks(self, notices: Iterable[str], taken: "Taken | None") -> Self:
        """Add what was noticed of the data before they were fitted."""
        groups = dict(self.groups)
        if taken is not None:
            groups[SAMPLE_CHECKS] = table_group(taken.checks.reset_index(), "row")
            if (symbols := taken.matrix._symbols) is not None:
                groups[SYMBOLS] = table_group(symbols.rename_axis("id").reset_index(), "row")
        warnings = tuple(dict.fromkeys([*notices, *self.warnings]))
        return replace(self, warnings=warnings, groups=groups)

    @property
    def seed(self) -> int:
        return self._provenance.seed

    @property
    def _record(self) -> Record:
        model, outcome = self.settings, (self.converged, self.warnings, dict(self.metrics))
        return Record(model.name, self.form, model._to_json(), *outcome, self._provenance)

    @property
    def _symbols(self) -> pd.Series | None:
        if SYMBOLS not in self.groups:
            return None
        return stored_table(self.groups[SYMBOLS]).set_index("id")["symbol"]

    def _names(self, ids: pd.Index) -> pd.Index:
        """What to call these genes in a sentence: by their symbols, where they have one."""
        if (symbols := self._symbols) is None:
            return ids
        return pd.Index(symbols.reindex(ids).replace("", None).fillna(ids.to_series()))

    def _written_tables(self) -> dict[str, pd.DataFrame]:
        """`tables`, with the genes' symbols after the columns of the main one."""
        tables, symbols = self.tables(), self._symbols
        stem = next(iter(tables), "")
        if symbols is not None and stem and "id" in tables[stem] and "symbol" not in tables[stem]:
            tables[stem] = tables[stem].assign(symbol=tables[stem]["id"].map(symbols))
        return tables

    @property
    def _sampled(self) -> bool:
        return self.groups["posterior"].sizes["draw"] > 1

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

    def findings(self) -> list[str]:
        """What was found, in a few plain sentences."""
        return []

    def tables(self) -> dict[str, pd.DataFrame]:
        """The result folder's TSV files by stem, the main one first. Indexes are not written."""
        summary = self.summary()
        return {"summary": summary.reset_index(drop=not any(summary.index.names))}

    def plots(self) -> dict[str, Callable[..., "Figure"]]:
        """The plots that apply to this fit, the main one first. Docstrings are the captions."""
        return {}

    def _charts(self) -> "dict[str, Drawing]":
        """What the report draws in the browser, the main one first. With none, it has `plots`."""
        return {}

    def _profiles(self) -> "Profiles | None":
        """The data of each gene or locus, which the report shows when one is searched for."""
        return None

    def _diagnostics(self) -> dict[str, pd.DataFrame]:
        """Small tables for the report's diagnostics, by heading."""
        return {}

    def _likelihood_basis(self) -> tuple[str, np.ndarray]:
        """What the likelihood is of, in words, and those values in a settings-free order.

        Two fits are comparable only if both parts agree.
        """
        observed = self.groups.get("observed_data")
        if observed is None:
            raise InputError(f"A {self.title} fit keeps no observed_data, so it has no rival.")
        values = [np.ravel(variable) for variable in observed.data_vars.values()]
        return f"the data of {self.title}", np.concatenate(values)

    def _pointwise(self) -> xr.Dataset | None:
        """The log-likelihood of each observation under each draw, where that is defined."""
        return None

    def predictive(self, draws: int, seed: int, *, prior: bool) -> xr.Dataset:
        """Simulated versions of `observed_data`, with leading (chain, draw) axes."""
        raise NotImplementedError

    def _files(self) -> dict[str, str]:
        """Any other text files of the result folder, by name."""
        return {}

    # What all models share.

    def plot(self, kind: str | None = None, **options: Any) -> "Figure":
        """Draw the main plot, or the one named by `kind`, as a matplotlib figure."""
        plots = self._all_plots()
        if not plots:
            raise InputError(f"A {self.title} fit has no plots.")
        if kind is not None and kind not in plots:
            raise InputError(f"This fit has no plot {kind!r}. It has {listing(plots, 20)}.")
        from omiczoo.report.plotting import style

        with style():
            return plots[kind or next(iter(plots))](**options)

    def to_arviz(
        self,
        *,
        prior_predictive: int = 0,
        posterior_predictive: int = 0,
        loo_pit: int = 0,
        seed: int = 0,
    ) -> Any:
        """Return what the installed ArviZ takes, with that many predictive draws if asked.

        `loo_pit` thins a sampled fit to that many draws, each with a prediction of its own. Data
        and predictions then have one value for each gene, locus or observation.
        """
        from omiczoo.results.arviz_adapter import to_arviz

        if min(prior_predictive, posterior_predictive, loo_pit) < 0:
            raise InputError("A number of predictive draws cannot be negative.")
        if loo_pit and (prior_predictive or posterior_predictive):
            raise InputError("loo_pit makes its own predictive draws. Ask for others separately.")
        groups = {name: group.copy(deep=True) for name, group in self.groups.items()}
        groups |= self._derived_groups()
        if loo_pit:
            return to_arviz(self._for_loo_pit(groups, int(loo_pit), seed))
        for kind, draws in (("prior", prior_predictive), ("posterior", posterior_predictive)):
            if draws:
                simulated = self.predictive(int(draws), seed, prior=kind == "prior")
                groups[f"{kind}_predictive"] = simulated
        return to_arviz(groups)

    def _for_loo_pit(self, groups: Groups, draws: int, seed: int) -> Groups:
        if not self._sampled or "log_likelihood" not in groups:
            raise InputError(
                "LOO-PIT needs a pointwise log-likelihood over draws. Use a sampled fit, such as "
                "fit.posterior(), with fewer draws if it is large."
            )
        groups, generator = thinned(groups, draws), self._run(seed).generator()

        def predict(chain: int, draw: int) -> xr.Dataset:
            single = replace(self, groups=select_draws(groups, chain=[chain], draw=[draw]))
            return single.predictive(1, int(generator.integers(2**32)), prior=False)

        pairs = paired(groups["observed_data"], groups["log_likelihood"], predict, generator)
        return {**groups, **pairs}

    def save(
        self, path: str | os.PathLike[str], *, force: bool = False, report: bool = True
    ) -> None:
        """Write the result folder, whole or not at all.

        `force` allows a folder that is in use. `report=False` leaves out `report.html`.
        """
        from omiczoo.results.folder import REPORT, check_destination, write_folder

        folder = Path(path).expanduser()
        check_destination(folder, force=force)
        tables = self._written_tables()
        texts = ({REPORT: self._page(tables)} if report else {}) | self._files()
        write_folder(folder, self._record, self.groups, self._derived_groups(), tables, texts)

    def report(self) -> str:
        """The text of `report.html`: one page, which needs no network."""
        return self._page(self._written_tables())

    def _all_plots(self) -> dict[str, Callable[..., "Figure"]]:
        if SAMPLE_CHECKS not in self.groups:
            return self.plots()
        from omiczoo.report.samples import plot_samples

        checks = stored_table(self.groups[SAMPLE_CHECKS]).set_index("sample")
        return self.plots() | {"samples": partial(plot_samples, checks)}

    def _derived_groups(self) -> dict[str, xr.Dataset]:
        pointwise = None if "log_likelihood" in self.groups else self._pointwise()
        return {} if pointwise is None else {"log_likelihood": pointwise}

    def _brief(self) -> "Section":
        """What a notebook's card shows."""
        from omiczoo.report.page import Section

        return Section(self.title, self.findings(), self.warnings, self.converged, self.summary())

    def _section(self, tables: Mapping[str, pd.DataFrame]) -> "Section":
        from omiczoo.report.charts import sample_charts

        charts: dict[str, Any] = self._charts() or self.plots()
        if SAMPLE_CHECKS in self.groups:
            charts |= sample_charts(stored_table(self.groups[SAMPLE_CHECKS]))
        precision = "" if self._provenance.precision == "float64" else ", precision='float32'"
        return self._brief()._replace(
            tables=tables,
            charts=charts,
            diagnostics=self._diagnostics(),
            profiles=self._profiles(),
            record=self._record,
            call=f"{self.settings._call()}.fit(data, seed={self.seed}{precision})",
        )

    def _page(self, tables: Mapping[str, pd.DataFrame]) -> str:
        from omiczoo.report.page import page

        return page(f"{self.title} fit", [self._section(tables)])

    def _headline(self) -> str:
        return f"{self.title} fit, {'converged' if self.converged else 'NOT converged'}."

    def __repr__(self) -> str:
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([self._headline(), *self.findings(), *warnings])

    def _repr_html_(self) -> str:
        from omiczoo.report.page import card

        return card(self._brief(), self._headline())
