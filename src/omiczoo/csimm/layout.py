"""How the user's samples map to the model's contexts, conditions and standardised scale."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import helmert

from omiczoo.io.checks import notify
from omiczoo.io.data import Matrix
from omiczoo.models.csimm.design import Design
from omiczoo.validation.errors import InputError, listing

ONLY_CONTEXT = "all"
# A context is centred if its genes' means vary less than this, relative to other directions.
_CENTRED_SHARE = 1e-3


class Layout(NamedTuple):
    """Arrays over the samples, in the order that the kernels see them."""

    samples: np.ndarray
    context: np.ndarray
    condition: np.ndarray
    position: np.ndarray  # in plots and exports
    offset: np.ndarray  # the paper's μ_x
    scale: np.ndarray  # and its σ_x
    centred: np.ndarray  # every gene has mean 0 in this sample's context

    @property
    def contexts(self) -> list[str]:
        return list(pd.unique(self.context))

    @property
    def design(self) -> Design:
        """Of the standardised columns."""
        return _design(self.context[self._kept], self.condition[self._kept])

    @property
    def cells(self) -> np.ndarray:
        """Each sample's column of `average`."""
        return pd.MultiIndex.from_arrays([self.context, self.condition]).factorize()[0]

    @property
    def display_order(self) -> np.ndarray:
        return np.lexsort((self.position, pd.factorize(self.context)[0]))

    @property
    def _centred_columns(self) -> list[np.ndarray]:
        return [
            np.flatnonzero(self.context == name) for name in pd.unique(self.context[self.centred])
        ]

    @property
    def _kept(self) -> np.ndarray:
        return np.delete(np.arange(len(self.samples)), [c[-1] for c in self._centred_columns])

    def standardise(self, values: np.ndarray) -> np.ndarray:
        """Shift and scale, and rotate each centred context into the one fewer columns it spans."""
        values = (values - self.offset) / self.scale
        for columns in self._centred_columns:
            values[:, columns[:-1]] = values[:, columns] @ helmert(len(columns)).T
        return values[:, self._kept]

    def restore(self, standardised: np.ndarray) -> np.ndarray:
        values = np.zeros((len(standardised), len(self.samples)))
        values[:, self._kept] = standardised
        for columns in self._centred_columns:
            values[:, columns] = values[:, columns[:-1]] @ helmert(len(columns))
        return values * self.scale + self.offset

    def log_jacobian(self, values: np.ndarray) -> np.ndarray:
        """What turns each gene's standardised log-density into one in the data's own units."""
        return -(~np.isnan(self.standardise(values)) * np.log(self.scale[self._kept])).sum(1)

    def average(self, values: np.ndarray) -> np.ndarray:
        """The means of replicates, with NaN where all are missing."""
        return pd.DataFrame(values.T).groupby(self.cells).mean().to_numpy().T

    def condition_means(self, values: np.ndarray) -> pd.DataFrame:
        """Genes × (context, condition), in the order for display."""
        order = self.display_order
        keys = pd.MultiIndex.from_arrays([self.context[order], self.condition[order]])
        return pd.DataFrame(values[:, order].T, keys).groupby(level=[0, 1], sort=False).mean().T

    def select(self, matrix: Matrix) -> np.ndarray:
        """The values of new genes, which must have been measured in the same samples."""
        if absent := [name for name in self.samples if name not in matrix.values.columns]:
            raise InputError(
                f"{matrix.source} lacks the fitted samples {listing(absent)}. Add them, with NA "
                "for values that were not measured."
            )
        values = matrix.values[list(self.samples)].to_numpy(float)
        for columns in self._centred_columns:
            gaps = np.isnan(values[:, columns])
            if partial := int((gaps.any(1) & ~gaps.all(1)).sum()):
                notify(
                    f"{partial:,} genes lack some values in the centred context "
                    f"{self.context[columns[0]]!r}, so it is left out for them. To use it, fit "
                    "with centring='ignore'."
                )
        return values

    def to_dataset(self) -> xr.Dataset:
        fields = {f"sample_{name}": ("sample", getattr(self, name)) for name in self._fields[1:]}
        return xr.Dataset(fields, {"sample": self.samples})

    @classmethod
    def from_dataset(cls, stored: xr.Dataset) -> Self:
        names = ["sample", *(f"sample_{name}" for name in cls._fields[1:])]
        arrays = (stored[name].values for name in names)
        return cls._make(x.astype(object) if x.dtype.kind == "U" else x for x in arrays)


def arrange(
    matrix: Matrix,
    context: str | None,
    condition: Sequence[str],
    detect_centring: bool,
    learned: np.ndarray | None = None,
) -> tuple[np.ndarray, Layout]:
    """Order the samples by the sheet, or else by name, so that the file's order does not matter.

    `learned` names the samples' contexts, in that order, if no column of the sheet does.
    """
    given = matrix.values.columns if matrix.samples is None else matrix.samples.index
    samples = given.sort_values() if matrix.samples is None else given
    values = matrix.values[samples].to_numpy(float)
    contexts = np.full(len(samples), ONLY_CONTEXT, object) if learned is None else learned
    if context is not None:
        contexts = matrix.factor(context).to_numpy(object)
    conditions = names = samples.to_numpy(object)
    if columns := condition or ["condition"] * matrix.has_factor("condition"):
        conditions = _joined([matrix.factor(name) for name in columns])

    design = _design(contexts, conditions)
    unit = np.fmax.reduce(np.abs(values), None, initial=0) or 1.0  # so that squares stay finite
    replicates, means = design.cell_means(values / unit)
    seen, conditions_used = replicates > 0, design.sizes > 0
    offsets = means.sum(0) / np.maximum(seen.sum(0), 1)
    squares = (((means - offsets) * seen) ** 2).sum((0, 2))
    scales = np.sqrt(squares / np.maximum(seen.sum((0, 2)) - 1, 1))
    magnitude = np.abs(means).max((0, 2))
    if (flat := scales <= 1e-12 * magnitude).any():
        where = "" if context is None else f" in the context {pd.unique(contexts)[flat][0]!r}"
        raise InputError(
            f"The genes of {matrix.source} do not differ{where}, so there is nothing to cluster "
            "by. Check the values, or remove those samples."
        )

    widths = conditions_used.sum(1)
    complete = (seen == conditions_used).all((0, 2)) & ~design.replicated
    level = (means.sum(2) ** 2).mean(0) / widths
    centred = detect_centring & complete & (widths > 1) & (level < _CENTRED_SHARE * scales**2)
    scales *= np.sqrt(widths / (widths - centred))
    per_sample: Any = offsets[design] * unit, scales[design.context] * unit, centred[design.context]
    return values, Layout(names, contexts, conditions, given.get_indexer(samples), *per_sample)


def _joined(factors: list[pd.Series]) -> np.ndarray:
    """One label for each combination of levels. Quoting keeps two combinations from colliding."""
    rows = zip(*factors, strict=True)
    return np.array([":".join(repr(x) if ":" in x else x for x in row) for row in rows], object)


def _design(contexts: np.ndarray, conditions: np.ndarray) -> Design:
    context = pd.factorize(contexts)[0]
    condition = np.zeros_like(context)
    for number in range(context.max() + 1):
        condition[context == number] = pd.factorize(conditions[context == number])[0]
    return Design(context, condition)
