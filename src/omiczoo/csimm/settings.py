"""CSIMM's settings, and the way from a matrix to a fit."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from omiczoo.core.model import Model
from omiczoo.csimm.draws import to_groups
from omiczoo.csimm.fit import CSIMMFit
from omiczoo.csimm.layout import Layout, arrange
from omiczoo.csimm.results import conclude
from omiczoo.inference.csimm.sampler import CSIMMSampler
from omiczoo.inference.csimm.start import capacities
from omiczoo.inference.mcmc import Schedule, run_chains
from omiczoo.inference.runtime import Run
from omiczoo.io.checks import notify, warn_if_raw_counts
from omiczoo.io.coerce import as_matrix
from omiczoo.validation.errors import InputError, listing

_MANY_GENES = 1000  # beyond this, splits and merges cost more and gain less, so they are rarer
_RARE_PERIOD = 8


class _Prepared(NamedTuple):
    ids: pd.Index
    values: np.ndarray
    layout: Layout


@dataclass(frozen=True, kw_only=True)
class CSIMM(Model[_Prepared, CSIMMFit]):
    """The context-specific infinite mixture model of Liu et al. (2006).

    Attributes:
        context: the sheet's column that groups samples into contexts. Without it, the model is
            the simple infinite mixture.
        condition: the sheet's columns in which replicates agree. By default `condition`, if the
            sheet has it; "sample" says that there are no replicates.
        clusters: cut the tree into this many for `assignments`. By default the draws decide.
        annealing: run heated cycles during "warmup", "always" (approximate), or "off".
        centring: "detect" contexts in which every gene has mean zero, or "ignore" that.
        variance_floor: the least variance of a cluster, as a share of its context's.
        chains: independent chains, from different starts.
        warmup: sweeps that each chain discards.
        draws: draws that each chain keeps.
        thin: sweeps for each kept draw.
    """

    name: ClassVar[str] = "csimm"
    fit_class = CSIMMFit

    context: str | None = None
    condition: Any = ()
    clusters: int | None = None
    annealing: str = "warmup"
    centring: str = "detect"
    variance_floor: float = 1e-4
    chains: int = 4
    warmup: int = 1500
    draws: int = 150
    thin: int = 16

    def __post_init__(self) -> None:
        if not isinstance(self.context, str | None):
            raise InputError(f"context must be the name of one column, not {self.context!r}.")
        self._check_names("condition")
        self._check_choice("annealing", ("warmup", "always", "off"))
        self._check_choice("centring", ("detect", "ignore"))
        self._check_positive("variance_floor")
        if not 1e-8 <= self.variance_floor < 1:
            raise InputError(
                f"variance_floor is a share of a context's variance, so it must be from 1e-8 to "
                f"under 1, not {self.variance_floor!r}."
            )
        for setting, least in {"chains": 1, "warmup": 0, "draws": 2, "thin": 1}.items():
            self._check_whole(setting, least)
        if self.clusters is not None:
            self._check_whole("clusters")

    def prepare(self, data: Any, samples: Any) -> _Prepared:
        matrix = as_matrix(data, samples)
        ids = matrix.values.index
        if len(ids) < 2:
            raise InputError(f"{matrix.source} has only one gene. Clustering needs at least two.")
        if (self.clusters or 0) > len(ids):
            raise InputError(
                f"{self.clusters} clusters were asked for, but {matrix.source} has only "
                f"{len(ids)} genes. Ask for fewer clusters."
            )
        values, layout = arrange(matrix, self.context, self.condition, self.centring == "detect")
        warn_if_raw_counts(matrix)
        if (empty := np.isnan(values).all(1)).any():
            notify(
                f"{matrix.source} has no values at all for {listing(ids[empty])}, whose clusters "
                "are therefore guesses. Remove such genes, or disregard their rows."
            )
        if self.context is not None and len(layout.contexts) == 1:
            notify(
                f"Every sample has the same {self.context!r}, so this is the simple infinite "
                "mixture. Check the column if you meant to have several contexts."
            )
        return _Prepared(ids, values, layout)

    def memory(self, prepared: _Prepared) -> int:
        genes, (contexts, width) = len(prepared.ids), prepared.layout.design.sizes.shape
        means = contexts * capacities(genes, contexts)[1] * width * 4
        draw = genes * (16 + 8 * contexts) + means
        # The tree needs every pair's distance, and SciPy copies them.
        return 8 * genes**2 + 3 * self.chains * self.draws * draw + 800 * genes * contexts * width

    def estimate(self, prepared: _Prepared, run: Run) -> CSIMMFit:
        ids, values, layout = prepared
        sampler, profiles = self._sampler(prepared, run)
        # A kept draw must follow a cold cycle, and with "always" every other one is heated.
        thin = self.thin + self.thin % 2 * (self.annealing == "always")
        schedule = Schedule(self.chains, self.warmup, self.draws, thin, max(1, 64 // thin))
        groups = to_groups(run_chains(sampler, profiles, schedule, run).draws, ids, layout)
        return conclude(self, groups, values, layout, run)

    def _sampler(self, prepared: _Prepared, run: Run) -> tuple[CSIMMSampler, Any]:
        profiles = prepared.layout.profiles(prepared.values, self.variance_floor, run.dtype)
        sampler = CSIMMSampler(
            missing=bool((profiles.replicates < profiles.conditions).any()),
            replicated=bool(profiles.replicated.any()),
            annealing=self.annealing,
            period=1 if len(prepared.ids) <= _MANY_GENES else _RARE_PERIOD,
        )
        return sampler, profiles
