"""The steps of every command that fits a model."""

import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import click

from omiczoo.core.zoo import find_model
from omiczoo.execution.cache import enable_compilation_cache
from omiczoo.execution.launch import join_processes
from omiczoo.validation.errors import InputError

_OF_FIT = ("seed", "device", "precision", "distributed")
_OF_COMMAND = ("out", "force", "resume", "quiet", "report")


def fit_command(model: str, read: Callable[[], Any], options: dict[str, Any]) -> Any:
    """Read, fit, save and print. What is not one of `fit_options` is a setting of the model.

    A setting that is None was not given, and takes the model's own default. Returns the fit, or
    None in a process that only helped with it.
    """
    first = join_processes() if options["distributed"] else True
    enable_compilation_cache()
    from omiczoo.inference.hosts import AnotherStopped
    from omiczoo.results.folder import CHECKPOINT

    given = {k: v for k, v in options.items() if k not in _OF_FIT + _OF_COMMAND and v is not None}
    settings = cast(Any, find_model(model))(**given)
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
    from omiczoo.execution.checkpoint import discard_steps
    from omiczoo.inference.hosts import together
    from omiczoo.results.folder import CHECKPOINT

    checkpoint = out / CHECKPOINT
    with together():
        resume = first and _check_out(out, checkpoint, options["force"], options["resume"])
    choices = {name: options[name] for name in _OF_FIT}
    fit = settings.fit(
        read, progress=not options["quiet"], checkpoint=checkpoint, resume=resume, **choices
    )
    # The others wait for this, since JAX ends a job whose processes leave minutes apart.
    with together():
        if fit is None:
            return None
        fit.save(out, force=options["force"] or resume, report=options["report"])
    if fit.groups["posterior"].sizes["draw"] == 1:  # a sampler keeps its chains, to be extended
        discard_steps(checkpoint)
    show(fit, out, options["report"])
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


def show(fit: Any, out: Path, report: bool = True, *more: str) -> None:
    """Print what was found. The warnings have already gone to standard error."""
    click.echo("\n".join([repr(fit).partition("\nWarning: ")[0], *more]))
    click.echo(f"Results are in {out}" + (f"; open {out / 'report.html'}" if report else ""))
