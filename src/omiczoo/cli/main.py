"""The `omiczoo` command: its subcommands, and how it reports bad input."""

import atexit
import gc
import io
import sys
import warnings
from importlib import import_module
from typing import Any

import click

from omiczoo import __version__
from omiczoo.core.zoo import MODELS
from omiczoo.validation.errors import FitWarning, InputError

# Each is a module of this package with a `command`.
_COMMANDS = (
    "analyse",
    "demo",
    *MODELS,
    "screen",
    "count",
    "exons",
    "enrich",
    "motifs",
    "simulate",
    "dataset",
    "report",
)


class _Omiczoo(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"omiczoo.cli.{cmd_name}").command if cmd_name in _COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
            sys.stdout.reconfigure(errors="backslashreplace")  # cp1252 has no λ, nor users' names
        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except InputError as error:
                click.echo(f"Error: {error}", err=True)
                ctx.exit(2)
            except BrokenPipeError:
                raise
            except OSError as error:
                place = f"{error.filename}: " if error.filename else ""
                click.echo(f"Error: {place}{error.strerror or error}.", err=True)
                ctx.exit(1)
            except KeyboardInterrupt:
                click.echo("Interrupted.", err=True)
                ctx.exit(130)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


@click.group(
    cls=_Omiczoo, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(__version__, prog_name="omiczoo")
def main() -> None:
    """Find structure in genomics data. Start with `omiczoo analyse`."""
    # Imports, tracing and plots make a million lasting objects, which Python would scan often.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
