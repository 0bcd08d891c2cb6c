"""What every model's settings share: validation, and the way from data to a fit."""

import os
import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Generic, Self, TypeVar

from threadpoolctl import threadpool_limits

from omiczoo.arguments import check_choice, positive_number, whole_number
from omiczoo.errors import FitWarning, InputError, noticing
from omiczoo.fit import Fit
from omiczoo.inference.runtime import Run
from omiczoo.resources import check_memory, make_run
from omiczoo.results.checkpoint import open_checkpoint

P = TypeVar("P")
F = TypeVar("F", bound=Fit)


@dataclass(frozen=True, kw_only=True)
class Model(Generic[P, F]):
    """Frozen settings. A subclass supplies `_prepare`, `_memory` and `_fit`."""

    name: ClassVar[str]
    _splits_rows: ClassVar[bool] = False  # whether a process can work on just some of the rows

    def fit(
        self,
        data: Any,
        *,
        samples: Any = None,
        seed: int = 0,
        progress: bool | None = None,
        device: str | None = None,
        precision: str = "float64",
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> F:
        """Fit the model and return a new, immutable result.

        Args:
            data: what a reader returned, a DataFrame, an array, an AnnData or a path.
            samples: the sample sheet, as a DataFrame or a path, if `data` has none.
            seed: the same seed, data and settings give the same result.
            progress: show progress bars. By default, in a terminal or a notebook.
            device: "cpu", "gpu", or one device such as "gpu:1". By default, all that JAX prefers.
            precision: "float64" or "float32".
            checkpoint: a folder in which to keep the work so far. A later call with the same
                folder carries on from there.
        """
        run = make_run(seed=seed, progress=progress, device=device, precision=precision)
        with noticing() as notices:
            prepared = self._accept(data, samples, run)
        if checkpoint is not None:
            run = open_checkpoint(checkpoint, self, prepared, run)
        return self._run(prepared, run)._with_warnings(notices)

    def _accept(self, data: Any, samples: Any, run: Run) -> P:
        prepared = self._prepare(data, samples)
        check_memory(self._memory(prepared), run)
        return prepared

    def _run(self, prepared: Any, run: Run) -> Any:
        """Return the fit, or None in a process that does not lead, and so has no `prepared`."""
        # Our own threads fill the cores; BLAS threads on top of them only spin.
        with run.scope(), threadpool_limits(1, "blas"):
            if not run.leads:
                self._search(None, run)
                return None
            fit = self._fit(prepared, run)
        for problem in fit.warnings:
            warnings.warn(problem, FitWarning, stacklevel=3)
        return fit

    def _prepare(self, data: Any, samples: Any) -> P:
        """Check the data against the settings, and arrange them for the kernels.

        Every InputError belongs here, before any work. The result is a NamedTuple or dataclass
        of arrays, frames and plain values, which a checkpoint fingerprints.
        """
        raise NotImplementedError

    def _memory(self, prepared: P) -> int:
        """Estimate the peak memory of the fit, in bytes."""
        raise NotImplementedError

    def _fit(self, prepared: P, run: Run) -> F:
        raise NotImplementedError

    def _search(self, prepared: P | None, run: Run) -> Any:
        """The part of `_fit` in which every process of a model that `_splits_rows` takes part."""
        raise NotImplementedError

    def _to_json(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def _from_json(cls, settings: dict[str, Any]) -> Self:
        return cls(**settings)

    # Checks for `__post_init__`. Each leaves the setting in a hashable form that JSON can hold.

    def _set(self, setting: str, value: Any) -> None:
        object.__setattr__(self, setting, value)

    def _check_choice(self, setting: str, choices: Collection[str]) -> None:
        check_choice(setting, getattr(self, setting), choices)

    def _check_whole(self, setting: str, least: int = 1) -> None:
        self._set(setting, whole_number(setting, getattr(self, setting), least))

    def _check_positive(self, setting: str) -> None:
        self._set(setting, positive_number(setting, getattr(self, setting)))

    def _check_sizes(self, setting: str) -> None:
        """Accept one number or several, such as a range, and keep a sorted tuple."""
        value = getattr(self, setting)
        several = isinstance(value, Iterable) and not isinstance(value, str)
        sizes = {whole_number(setting, size) for size in (value if several else [value])}
        if not sizes:
            raise InputError(f"{setting} is empty. Give a number, or a range such as range(3, 16).")
        self._set(setting, tuple(sorted(sizes)))

    def _check_names(self, setting: str) -> None:
        """Accept None, one column name or several, and keep a tuple."""
        value = getattr(self, setting)
        names = () if value is None else [value] if isinstance(value, str) else value
        self._set(setting, tuple(map(str, names)))
