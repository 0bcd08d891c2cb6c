"""omiczoo demo"""

from pathlib import Path

import click

import omiczoo
from omiczoo.cli.fitting import show
from omiczoo.cli.options import force_option, quiet_option, report_option, seed_option
from omiczoo.core.zoo import MODELS
from omiczoo.execution.cache import enable_compilation_cache


@click.command("demo")
@click.option("--out", metavar="DIR", default="omiczoo-demo", help="Folder for the results.")
@seed_option
@report_option
@force_option
@quiet_option
def command(out: str, seed: int, force: bool, quiet: bool, report: bool) -> None:
    """Fit every model to small simulated data."""
    from omiczoo.results.folder import check_destination

    enable_compilation_cache()
    folder = Path(out).expanduser()
    check_destination(folder, force=force)
    for name in MODELS:
        example = omiczoo.simulate(name, seed=seed)
        fit = example.model.fit(example.data, seed=seed, progress=not quiet)
        example.save(folder / name / "input", force=True)
        fit.save(folder / name, force=True, report=report)
        show(fit, folder / name, report)
        click.echo()
    click.echo(f"All results are in {folder.resolve()}, each with its data in input/.")
