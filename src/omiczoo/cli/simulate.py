"""omiczoo simulate"""

import json
from typing import Any

import click

import omiczoo
from omiczoo.cli.options import force_option, seed_option
from omiczoo.core.zoo import MODELS


@click.command("simulate")
@click.argument("model", type=click.Choice(list(MODELS)))
@click.option("--out", metavar="DIR", required=True, help="Folder for the files.")
@click.option(
    "--set",
    "settings",
    metavar="NAME=VALUE",
    multiple=True,
    help="An option of the model's simulator, such as genes=2000. May be repeated.",
)
@seed_option
@force_option
def command(model: str, out: str, settings: tuple[str, ...], seed: int, force: bool) -> None:
    """Write simulated data, with the truth behind them."""
    options = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals or name == "seed":
            raise click.BadParameter(f"{setting!r} is not NAME=VALUE.", param_hint="--set")
        options[name.strip().replace("-", "_")] = _value(text)
    omiczoo.simulate(model, seed=seed, **options).save(out, force=force)
    click.echo(f"Simulated data and truth.tsv are in {out}")


def _value(text: str) -> Any:
    try:
        return json.loads(f"[{text}]" if "," in text and "[" not in text else text)
    except ValueError:
        return text
