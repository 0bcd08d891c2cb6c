"""python -m experiments NAME --out DIR"""

from importlib import import_module
from pathlib import Path

import click

from experiments.replicates import Options
from omiczoo.core.zoo import PUBLISHED
from omiczoo.report.plotting import style

EXPERIMENTS = {name: f"studies.{name}" for name in PUBLISHED} | {
    name: f"{name}.runner" for name in ("benchmark", "calibration", "claims", "rivals")
}


@click.command()
@click.argument("name", type=click.Choice(list(EXPERIMENTS)))
@click.option("--out", type=click.Path(path_type=Path), required=True, help="Folder for results.")
@click.option("--quick", is_flag=True, help="Run at a tiny size, to check that everything works.")
@click.option(
    "--only", multiple=True, metavar="PART", help="Run just these models, cases or studies."
)
@click.option("--replicates", type=click.IntRange(1), help="How many, in place of the full number.")
def main(name: str, out: Path, quick: bool, only: tuple[str, ...], replicates: int | None) -> None:
    """Run an experiment. Finished parts in --out are not run again."""
    out = out / "quick" if quick else out  # so that a full run never resumes from a quick one
    out.mkdir(parents=True, exist_ok=True)
    experiment = import_module(f"experiments.{EXPERIMENTS[name]}")
    with style():
        table = experiment.run(Options(out, quick, only, replicates))
    click.echo(table.to_string(index=False, float_format="{:.4g}".format, na_rep=""))


if __name__ == "__main__":
    main()
