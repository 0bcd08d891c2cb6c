"""omiczoo report"""

from pathlib import Path

import click

from omiczoo.cli.options import force_option
from omiczoo.validation.errors import InputError


@click.command("report")
@click.argument("result")
@click.option("--out", metavar="FILE", help="The page to write.  [default: RESULT/report.html]")
@force_option
def command(result: str, out: str | None, force: bool) -> None:
    """Draw the HTML report of a saved fit again."""
    from omiczoo.core.zoo import load
    from omiczoo.io.atomic import whole_file
    from omiczoo.results.folder import REPORT, check_destination

    source = Path(result).expanduser()
    path = Path(out or (source if source.is_dir() else source.parent) / REPORT).expanduser()
    if path.is_dir():
        path /= REPORT
    if out and path.exists() and not force:
        raise InputError(f"{path} already exists. Choose another file, or add --force.")
    fit = load(source)
    check_destination(path.parent, force=True)
    text = fit.report()
    path.parent.mkdir(parents=True, exist_ok=True)
    with whole_file(path) as file:
        file.write(text.encode())
    click.echo(f"The report is {path}")
