"""From an EM fit to draws of its posterior, by NUTS or by minibatch variational inference."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.core.fit import SAMPLE_CHECKS, SYMBOLS, Fit
from omiczoo.execution.resources import make_run
from omiczoo.inference.runtime import Run
from omiczoo.results.convergence import mixing, verdict
from omiczoo.results.labelled import (
    draw_coordinates,
    table_group,
)
from omiczoo.validation.arguments import check_choice, whole_number
from omiczoo.validation.errors import FitWarning, InputError

if TYPE_CHECKING:
    from omiczoo.inference.gradient import Draws

AVERAGED_DRAWS = 200  # over which a sampled fit's probabilities and scores are taken


@dataclass(frozen=True)
class Sampling:
    """The arguments of `posterior`."""

    method: str
    chains: int
    warmup: int
    draws: int
    batch_size: int
    steps: int

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("nuts", "svi"))
        for name in ("chains", "warmup", "draws", "batch_size", "steps"):
            whole_number(name, getattr(self, name), 4 if name == "draws" else 1)

    def draw(
        self,
        program: Callable[..., Any],
        arguments: Mapping[str, Any],
        start: Mapping[str, Any],
        run: Run,
        *,
        plate: str,
        rows: int,
    ) -> "Draws":
        from omiczoo.inference.gradient import run_nuts, run_svi

        if self.method == "nuts":
            sizes = {"chains": self.chains, "warmup": self.warmup, "draws": self.draws}
            return run_nuts(program, arguments, start, run, **sizes)
        sizes = {"draws": self.draws, "batch_size": self.batch_size, "steps": self.steps}
        return run_svi(program, arguments, start, run, plate=plate, rows=rows, **sizes)


class Sampled(NamedTuple):
    draws: "Draws"
    groups: dict[str, xr.Dataset]  # all of the new fit's, but for the sampler's own
    monitored: dict[str, np.ndarray]  # the (chains, draws) by which mixing is judged


class EMFit(Fit):
    """A point fit that has a NumPyro program. A subclass supplies `_sample`."""

    def posterior(
        self,
        method: str = "nuts",
        *,
        chains: int = 2,
        warmup: int = 300,
        draws: int = 500,
        batch_size: int = 1024,
        steps: int = 2000,
        seed: int = 0,
        progress: bool | None = None,
        device: str | None = None,
        precision: str = "float64",
    ) -> Self:
        """Sample the posterior around this fit, keeping its structure and its labels of clusters.

        Returns a new fit, which has `intervals()` and posterior assignment probabilities.
        "nuts" uses `chains` and `warmup`. "svi", an approximation for many rows, takes `steps`
        steps on minibatches of `batch_size` rows.
        """
        sampling = Sampling(method, chains, warmup, draws, batch_size, steps)
        if self._sampled:
            raise InputError("This fit already holds a posterior. Call posterior() on the EM fit.")
        run = make_run(seed=seed, progress=progress, device=device, precision=precision)
        with run.scope():
            result, groups, monitored = self._sample(sampling, run)

        groups |= {x: self.groups[x] for x in (SAMPLE_CHECKS, SYMBOLS) if x in self.groups}
        metrics, problems = {**self.metrics, "inference": method}, list(result.problems)
        if method == "nuts":
            coordinates = draw_coordinates(chains, draws)
            statistics = {name: (list(coordinates), x) for name, x in result.statistics.items()}
            groups["sample_stats"] = xr.Dataset(statistics, coordinates)
            table = mixing(monitored | {"lp": result.statistics["lp"]})
            groups["mixing"] = table_group(table, "row")
            headline, unmixed = verdict(table)
            metrics, problems = metrics | headline, problems + unmixed
        for problem in problems:
            warnings.warn(problem, FitWarning, stacklevel=2)
        return self.from_run(
            self.settings,
            run,
            groups,
            converged=self.converged and not problems,
            warnings=[*self.warnings, *problems],
            metrics=metrics,
        )

    def _sample(self, sampling: Sampling, run: Run) -> Sampled:
        raise NotImplementedError

    def _tails(self, probability: float) -> list[float]:
        """The quantiles at which a central interval ends."""
        if not self._sampled:
            raise InputError("An EM fit has no intervals. Use fit.posterior().intervals().")
        if not 0 < probability < 1:
            raise InputError(f"probability must lie between 0 and 1, not {probability!r}.")
        return [(1 - probability) / 2, (1 + probability) / 2]

    def _slowest_to_mix(self) -> dict[str, pd.DataFrame]:
        if "mixing" not in self.groups:
            return {}
        table = self.groups["mixing"].to_dataframe().nsmallest(10, "ess")
        return {"The slowest quantities to mix": table.reset_index(drop=True)}
