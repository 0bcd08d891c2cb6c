"""The steps of every command that fits a model."""

import os
import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import click

import omiczoo
from omiczoo.core.zoo import MODELS
from omiczoo.execution.cache import enable_compilation_cache
from omiczoo.execution.launch import join_processes
from omiczoo.validation.errors import InputError, noticing

_RUN_OPTIONS = ("out", "seed", "force", "resume", "device", "precision", "distributed", "quiet")
# Nothing that a search imports, so that the two threads never wait for each other's modules.
_FOR_SAVING = ("matplotlib.figure", "matplotlib.backends.backend_agg", "h5netcdf", "h5py", "jinja2")


def fit_command(model: str, read: Callable[[], Any], options: dict[str, Any]) -> Any:
    """Read, fit, save and print. What is not one of `fit_options` is a setting of the model.

    A setting that is None was not given, and takes the model's own default. Returns the fit, or
    None in a process that only helped with it.
    """
    first = join_processes() if options["distributed"] else True
    enable_compilation_cache()
    from omiczoo.inference.hosts import AnotherStopped
    from omiczoo.results.folder import CHECKPOINT

    given = {k: v for k, v in options.items() if k not in _RUN_OPTIONS and v is not None}
    settings = getattr(omiczoo, MODELS[model])(**given)
    out = Path(options["out"] or f"omiczoo-{model}").expanduser()
    existed = out.exists()
    try:
        return _fit(settings, read, out, first, options)
    except InputError:
        if first and not existed:
            shutil.rmtree(out / CHECKPOINT, ignore_errors=True)
            with suppress(OSError):
                out.rmdir()
        raise
    except AnotherStopped:
        raise InputError("Another process of this job stopped. See its message.") from None
    except KeyboardInterrupt:
        click.echo("\nTo carry on, run the same command with --resume.", err=True)
        raise


def _fit(
    settings: Any, read: Callable[[], Any], out: Path, first: bool, options: dict[str, Any]
) -> Any:
    """Only the `first` process writes the result, or reads data whose rows can be split."""
    from omiczoo.execution.checkpoint import FolderStore, discard_steps, open_checkpoint
    from omiczoo.execution.exchange import FolderExchange
    from omiczoo.execution.resources import make_run
    from omiczoo.inference.hosts import together
    from omiczoo.results.folder import CHECKPOINT

    checkpoint, rows = out / CHECKPOINT, out / CHECKPOINT / "rows"
    choices = {name: options[name] for name in ("seed", "device", "precision")}
    with together(), noticing() as notices:
        run = make_run(progress=first and not options["quiet"], **choices)
        if settings._splits_rows and run.processes > 1:
            run = replace(run, exchange=FolderExchange(rows))
        resuming = first and _check_out(out, checkpoint, options["force"], options["resume"])
        prepared, checks = settings._accept(read(), None, run) if run.leads else (None, None)
    # The input has passed every check by now, so bad input has changed nothing.
    with together():
        if first:
            shutil.rmtree(rows if resuming else checkpoint, ignore_errors=True)
            open_checkpoint(checkpoint, settings.name, settings._to_json(), prepared, run)
    with together(), ThreadPoolExecutor(1) as idle:
        if first:  # compiling leaves a core free
            idle.map(import_module, _FOR_SAVING)
        fit = settings._run(prepared, replace(run, store=FolderStore(checkpoint)))
    del prepared
    # The others wait for this, since JAX ends a job whose processes leave minutes apart.
    with together():
        if not first:
            return None
        shutil.rmtree(rows, ignore_errors=True)
        fit = fit._with_checks(notices, checks)
        fit.save(out, force=options["force"] or resuming)
    if not fit._sampled:  # a sampler keeps its chains, so that it can be extended
        discard_steps(checkpoint)
    show(fit, out)
    return fit


def _check_out(out: Path, checkpoint: Path, force: bool, resume: bool) -> bool:
    """Refuse an unusable --out before any work. Returns whether there is a run to resume."""
    from omiczoo.execution.checkpoint import MANIFEST
    from omiczoo.results.folder import check_destination

    started = os.path.exists(checkpoint / MANIFEST)
    check_destination(out, force=force or (resume and started))
    if started and not (force or resume):
        raise InputError(
            f"{out} holds an unfinished run. Carry on with --resume, or start again with --force."
        )
    return resume and started


def show(fit: Any, out: Path) -> None:
    """Print what was found. The warnings have already gone to standard error."""
    click.echo("\n".join([fit._headline(), *fit.findings()]))
    click.echo(f"Results are in {out}; open {out / 'report.html'}")
