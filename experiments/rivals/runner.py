"""Run each model's comparison. `--only mixl` picks a model, and `--only mixl:PART` a part."""

from dataclasses import replace
from importlib import import_module

import click
import pandas as pd

from experiments.replicates import Options
from omiczoo.core.zoo import MODELS

_STUDIES = (*MODELS, "cohorts", "exons")


def run(options: Options) -> pd.DataFrame:
    wanted = [choice.partition(":") for choice in options.only]
    if unknown := {model for model, _, _ in wanted} - set(_STUDIES):
        raise click.UsageError(f"--only takes {', '.join(_STUDIES)}, not {', '.join(unknown)}.")
    sizes = []
    for name in _STUDIES:
        parts = [part for model, _, part in wanted if model == name]
        if wanted and not parts:
            continue
        chosen = replace(options, only=tuple(parts) if all(parts) else ())
        table = import_module(f"experiments.rivals.{name}").run(chosen)
        click.echo(table.to_string(index=False, float_format="{:.4g}".format, na_rep="") + "\n")
        files = sorted(path.name for path in options.out.glob(f"rivals_{name}*"))
        sizes.append({"model": name, "rows": len(table), "files": " ".join(files)})
    return pd.DataFrame(sizes)
