"""CSIMM: the way from a matrix to a fit."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar

from omiczoo.core.model import Model
from omiczoo.csimm.fit import CSIMMFit
from omiczoo.csimm.pattern import estimation as pattern
from omiczoo.csimm.prepare import Prepared
from omiczoo.csimm.settings import CSIMMSettings
from omiczoo.csimm.value import estimation as value
from omiczoo.inference.runtime import Run
from omiczoo.io.coerce import as_matrix


@dataclass(frozen=True, kw_only=True)
class CSIMM(CSIMMSettings, Model[Prepared, CSIMMFit]):
    """The context-specific infinite mixture model of Liu et al. (2006).

    Attributes:
        context: the sheet's column that groups samples into contexts. Without it, the model is
            the simple infinite mixture.
        condition: the sheet's columns in which replicates agree. By default `condition`, if the
            sheet has it; "sample" says that there are no replicates.
        cluster_by: "value" is the paper's model. "pattern" groups genes by how they change,
            whatever their baseline and strength, and discounts what the arrays have in common.
        learn_contexts: estimate the contexts from the data before sampling, in place of `context`.
        clusters: cut the tree into this many for `assignments`. By default the draws decide.
        annealing: by value, run heated cycles during "warmup", "always" (approximate), or "off".
        centring: by value, "detect" contexts in which every gene has mean zero, or "ignore" that.
        variance_floor: by value, the least variance of a cluster, as a share of its context's.
        chains: independent chains, each from its own variational fit.
        warmup: sweeps that each chain discards.
        draws: draws that each chain keeps. By default they grow from 75 until the diagnostics
            pass, up to a budget. For a variational fit, the draws from each start.
        thin: sweeps for each kept draw. By default 16, or up to 64 where sweeps are cheap.
        method: "gibbs" samples the posterior exactly. "variational" takes seconds, and pools
            approximations from many starts.
        starts: of a variational fit. By default 32 by value, and 12 by pattern.
        normalise, size_factors, spike_ins: how counts are scaled between samples, as in `screen`.
    """

    name: ClassVar[str] = "csimm"
    fit_class = CSIMMFit

    @property
    def _replicate_columns(self) -> list[str | None]:
        return [self.context, *(self.condition or ["condition"])]

    @property
    def _form(self) -> ModuleType:
        return {"value": value, "pattern": pattern}[self.cluster_by]

    def prepare(self, data: Any, samples: Any) -> Prepared:
        return self._form.prepare(self, as_matrix(data, samples))

    def memory(self, prepared: Prepared) -> int:
        return self._form.memory(self, prepared)

    def estimate(self, prepared: Prepared, run: Run) -> CSIMMFit:
        return self._form.estimate(self, prepared, run)
