"""Where the steps around a fit write: checked before the work, and filled whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from omiczoo.cli.options import Decorator, force_option, together
from omiczoo.validation.errors import InputError


def out_options(command: str) -> Decorator:
    out = click.option("--out", metavar="DIR", default=f"omiczoo-{command}", help="Output folder.")
    return together(out, force_option)


def checked_folder(out: str, force: bool, *inputs: str | tuple[str, ...] | None) -> Path:
    """`inputs` are files that could share a name with an output, which even --force must spare."""
    from omiczoo.results.folder import check_destination

    folder = Path(out).expanduser()
    check_destination(folder, force=force)
    for path in (Path(name).expanduser().resolve() for name in inputs if isinstance(name, str)):
        if path.parent == folder.resolve() and path.name in ("expression.tsv", "samples.tsv"):
            raise InputError(f"Writing to {folder} would replace the input {path}. Change --out.")
    return folder


@contextmanager
def filling(folder: Path, *optional: str) -> Iterator[Path]:
    """Yield a staging folder. An earlier run's `optional` files go, since they would mislead."""
    from omiczoo.io.atomic import finish_replacing, replacing

    finish_replacing(folder)
    with replacing(folder, outdated=optional) as staging:
        yield staging
        names = sorted(path.name for path in staging.iterdir())
    click.echo(f"Wrote {', '.join(names)} in {folder}")
