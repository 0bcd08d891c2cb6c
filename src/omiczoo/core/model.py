"""What every model shares: the way from data to a fit."""

import os
import shutil
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar, cast

from threadpoolctl import threadpool_limits

from omiczoo.core.fit import Fit
from omiczoo.core.settings import Settings
from omiczoo.core.zoo import register
from omiczoo.execution.checkpoint import ROWS, FolderStore, open_checkpoint
from omiczoo.execution.exchange import FolderExchange
from omiczoo.execution.launch import join_processes
from omiczoo.execution.resources import check_memory, make_run
from omiczoo.inference.hosts import together
from omiczoo.inference.runtime import Run
from omiczoo.io.coerce import as_matrix
from omiczoo.io.data import Matrix
from omiczoo.preprocessing.depth import Normalisation
from omiczoo.preprocessing.intake import Taken, take_in
from omiczoo.validation.errors import FitWarning, InputError, noticing

P = TypeVar("P")
F = TypeVar("F", bound=Fit)


@dataclass(frozen=True, kw_only=True)
class Model(Settings, Generic[P, F]):
    """Frozen settings that can be fitted, and the base class for a model of your own.

    A subclass is a frozen dataclass whose fields JSON can hold. It sets `name`, under which its
    results are saved, and `fit_class`. It supplies `estimate`, and may add `prepare` and `memory`.
    """

    fit_class: ClassVar[type[Fit]]
    _splits_rows: ClassVar[bool] = False  # whether a process can work on just some of the rows

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        register(cls)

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
        resume: bool = True,
        distributed: bool = False,
    ) -> F:
        """Fit the model and return a new, immutable result.

        Args:
            data: what a reader returned, a DataFrame, an array, an AnnData or a path. It may
                also be a function that reads one of those, whose warnings the fit then keeps.
            samples: the sample sheet, as a DataFrame or a path, if `data` has none.
            seed: the same seed, data and settings give the same result.
            progress: show progress bars. By default, in a terminal or a notebook.
            device: "cpu", "gpu", or one device such as "gpu:1". By default, all that JAX prefers.
            precision: "float64" or "float32".
            checkpoint: a folder in which to keep the work so far. A later call with the same
                folder carries on from there.
            resume: False discards the work in `checkpoint`, once the data have been accepted.
            distributed: run as one of several processes that share `checkpoint`. The first
                returns the fit, and the others None.
        """
        folder = None if checkpoint is None else Path(checkpoint).expanduser()
        if distributed and folder is None:
            raise InputError("distributed=True needs a checkpoint folder that all processes see.")
        first = join_processes() if distributed else True
        step = together if distributed else nullcontext
        with step(), noticing() as notices:
            run = make_run(
                seed=seed, progress=first and progress, device=device, precision=precision
            )
            if folder and distributed and self._splits_rows and run.processes > 1:
                run = replace(run, exchange=FolderExchange(folder / ROWS))
            prepared, taken = None, None
            if run.leads:
                prepared, taken = self._accept(data() if callable(data) else data, samples, run)
        # The input has passed every check by now, so bad input has changed nothing on disk.
        if folder:
            with step():
                if first:
                    open_checkpoint(folder, self.name, self._to_json(), prepared, run, resume)
            run = replace(run, store=FolderStore(folder))
        # Our own threads fill the cores; BLAS threads on top of them only spin.
        with step(), run.scope(), threadpool_limits(1, "blas"):
            fit = self.estimate(cast(P, prepared), run) if run.leads else self._search(None, run)
        if not first:
            return cast(F, None)
        if folder and distributed:
            shutil.rmtree(folder / ROWS, ignore_errors=True)
        for problem in fit.warnings:
            warnings.warn(problem, FitWarning, stacklevel=2)
        return fit._with_checks(notices, taken)

    def _accept(self, data: Any, samples: Any, run: Run) -> tuple[P, Taken | None]:
        """Return the prepared data, and any matrix with the checks of its samples."""
        if (replicates := self._replicate_columns) is None:
            prepared, taken = self.prepare(data, samples), None
        else:
            matrix = as_matrix(data, samples, annotation=self._annotation_columns)
            taken = self._take_in(matrix, replicates)
            prepared = self.prepare(taken.matrix, None)
        check_memory(self.memory(prepared), run)
        return prepared, taken

    def _take_in(self, matrix: Matrix, replicates: Sequence[str | None]) -> Taken:
        return take_in(matrix, replicates, self if isinstance(self, Normalisation) else None)

    @property
    def _replicate_columns(self) -> Sequence[str | None] | None:
        """The sheet's columns in which replicates agree. None if the samples are not checked."""
        return None

    @property
    def _annotation_columns(self) -> Sequence[str]:
        """Columns of the matrix that the settings name as other than samples."""
        return ()

    def prepare(self, data: Any, samples: Any) -> P:
        """Check the data against the settings, and arrange them for the kernels.

        Every InputError belongs here, before any work. The result is a NamedTuple or dataclass
        of arrays, frames and plain values, which a checkpoint fingerprints. This one returns a
        checked Matrix, from anything that `fit` accepts.
        """
        return cast(P, as_matrix(data, samples))

    def memory(self, prepared: P) -> int:
        """Estimate the peak memory of the fit, in bytes. One too large is then refused."""
        return 0

    def estimate(self, prepared: P, run: Run) -> F:
        """Run the kernels, and return `fit_class.from_run(...)`."""
        raise NotImplementedError

    def _search(self, prepared: P | None, run: Run) -> Any:
        """The part of `estimate` that every process runs, if the model `_splits_rows`."""
        raise NotImplementedError
