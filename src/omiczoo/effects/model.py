"""Effects, from data to a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.core.model import Model
from omiczoo.effects import findings
from omiczoo.effects.contrasts import Comparisons, compare
from omiczoo.effects.estimation import describe, learn
from omiczoo.effects.fit import COLUMNS, EffectsFit, on_log_scale, testable
from omiczoo.inference.runtime import Run
from omiczoo.io.coerce import as_matrix
from omiczoo.io.data import Matrix
from omiczoo.preprocessing.depth import Normalisation
from omiczoo.preprocessing.design import Design, make_design
from omiczoo.preprocessing.intake import Taken, take_in
from omiczoo.preprocessing.linear import least_squares, span
from omiczoo.preprocessing.scale import Scale, to_log_scale
from omiczoo.validation.arguments import check_number
from omiczoo.validation.errors import InputError


class Prepared(NamedTuple):
    logs: pd.DataFrame  # with the samples in the sheet's order
    tested: np.ndarray
    depth: np.ndarray
    compared: Comparisons
    sheet: pd.DataFrame
    scale: Scale


@dataclass(frozen=True, kw_only=True)
class Effects(Normalisation, Model[Prepared, EffectsFit]):
    """Estimate each gene's log2 fold changes, and how sure their signs are.

    Args:
        condition: the sample sheet's column or columns that replicates agree in. With several, a
            condition is named by their values joined with colons, such as "mut:30".
        reference: the condition that the others are compared with. By default, the sheet's first.
        contrast: one comparison or several, such as "B - A" or "(D - C) - (B - A)".
        block: the sheet's column of donors or batches, each of which may shift a gene.
        formula, term: a design in R's notation, in place of `condition`. The columns behind `term`,
            and those that interact with them, set the conditions. If `term` is numeric, or is
            given and an interaction, its coefficients are the contrasts.
        subject: the sheet's column of animals or people that are measured again and again.
        min_count: genes with fewer reads than this, over all samples, are not tested.
        normalise, size_factors, spike_ins: as in `screen`.
    """

    name: ClassVar[str] = "effects"
    fit_class = EffectsFit

    condition: Any = ("condition",)
    reference: str | None = None
    contrast: Any = ()
    block: str | None = None
    formula: str | None = None
    term: str | None = None
    subject: str | None = None
    min_count: float = 10

    def __post_init__(self) -> None:
        self._check_normalisation()
        self._check_names("condition")
        self._check_names("contrast")
        check_number("min_count", self.min_count)
        self._set("condition", self.condition or ("condition",))
        self._set("reference", None if self.reference is None else str(self.reference))
        if self.reference is not None and self.contrast:
            raise InputError("reference and contrast both say what to compare. Give one of them.")

    @property
    def _replicate_columns(self) -> Sequence[str]:
        return self.condition

    def _design(self, matrix: Matrix) -> Design:
        choices = {name: getattr(self, name) for name in ("block", "formula", "term", "subject")}
        return make_design(matrix, self.condition, **choices)

    def _take_in(self, matrix: Matrix, replicates: Sequence[str | None]) -> Taken:
        return take_in(matrix, self._design(matrix).replicates, self)

    def prepare(self, data: Any, samples: Any) -> Prepared:
        matrix = as_matrix(data, samples)
        matrix = matrix._subset(slice(None), matrix.factor("sample").index)
        design = self._design(matrix)
        asked: dict[str, Any] = {"reference": self.reference, "contrasts": self.contrast}
        compared = compare(matrix, design, **asked, by_term=self.term is not None)
        scale = to_log_scale(matrix, announce=False)[1]
        sizes = np.log2([scale.library_sizes.get(name, np.nan) for name in matrix.values.columns])
        depth = sizes - sizes.mean()
        logs = on_log_scale(matrix, scale, depth)
        tested = testable(logs.to_numpy(), depth, self.min_count)
        some = logs.to_numpy()[tested][:10_000]
        if np.count_nonzero(least_squares(some, span(np.hstack(compared.columns))).squares) < 2:
            raise InputError(
                f"Fewer than two genes of {matrix.source} have enough reads and vary between "
                "replicates, so the noise cannot be judged. Check the data, or lower min_count."
            )
        used = [
            *(name for term in (*design.tested, *design.adjusted) for name in term.sources),
            self.subject,
        ]
        sheet = pd.DataFrame({name: matrix.factor(name) for name in used if name})
        return Prepared(logs, tested, depth, compared, sheet, scale)

    def memory(self, prepared: Prepared) -> int:
        (genes, samples), size = prepared.logs.shape, prepared.compared.contrasts.shape[1]
        return genes * (24 * samples + 200 * len(prepared.compared.names)) + min(genes, 10_000) * (
            40 * size**2 + 1500 * size
        )

    def estimate(self, prepared: Prepared, run: Run) -> EffectsFit:
        logs, tested, depth, compared, sheet, scale = prepared
        values, run = logs.to_numpy()[tested], run.alone
        with run.progress("Estimating effects", 2) as advance:
            learned, end = learn(values, depth, compared, run)
            advance(1)
            found = describe(learned, values, run)
            advance(1)
        estimates = np.full((len(COLUMNS), len(logs), len(compared.names)), np.nan)
        estimates[:, tested] = found[: len(COLUMNS)]
        ids, samples = {"id": logs.index.to_numpy(object)}, {"sample": list(logs.columns)}
        contrasts, conditions = (
            {"contrast": compared.names},
            list(compared.condition.cat.categories),
        )
        constants = learned.variables("constant_data") | {
            "sample_condition": ("sample", compared.condition.to_numpy(str)),
            "sheet": (("sample", "column"), sheet.to_numpy(str)),
        }
        groups = {
            "posterior": xr.Dataset(learned.variables("posterior")),
            "estimates": xr.Dataset(
                {name: (("id", "contrast"), x) for name, x in zip(COLUMNS, estimates, strict=True)},
                ids | contrasts,
            ),
            "observed_data": xr.Dataset(
                {"expression": (("id", "sample"), logs.to_numpy())}, ids | samples
            ),
            "constant_data": xr.Dataset(
                constants,
                samples | contrasts | {"condition": conditions, "column": list(sheet.columns)},
                {"scale": scale.to_json()},
            ),
        }
        metrics = {
            "genes": len(values),
            "contrasts": len(compared.names),
            "changed": int((found.lfsr < findings.CALLED).any(axis=1).sum()),
            "log_bayes_factor": found.log_density.sum(),
            "iterations": end.iterations,
        }
        converged = bool(end.converged and np.isfinite(found.mean).all())
        warnings = findings.warnings(groups, converged)
        return EffectsFit.from_run(
            self, run, groups, converged=converged, warnings=warnings, metrics=metrics
        )
