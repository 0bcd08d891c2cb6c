"""omiczoo loglinear"""

import warnings
from typing import Any

import click

from omiczoo.cli.fitting import fit_command
from omiczoo.cli.options import Columns, fit_options, sampler_options
from omiczoo.cli.reading import text_options

_PATHS = ("level-l1", "l1", "relaxed", "relaxed-hierarchical", "l2")
_SAMPLERS = ("bayes", "ssvs", "hierarchical")


@click.command("loglinear")
@click.argument("table")
@click.option(
    "--method",
    type=click.Choice([*_PATHS, *_SAMPLERS]),
    default="level-l1",
    help="The last three sample a posterior; the others trace a penalised path.",
)
@click.option("--max-order", type=int, metavar="K", help="Most factors in a term.  [default: all]")
@click.option(
    "--lambda",
    "penalty",
    type=float,
    multiple=True,
    metavar="X",
    help="Penalty for each observation. Repeat it to choose among several.  "
    "[default: cross-validated]",
)
@click.option("--folds", type=int, default=10, help="Folds of cross-validation.")
@click.option(
    "--slab-variance",
    type=float,
    metavar="X",
    help="Prior variance of a coefficient.  [default: learned]",
)
@click.option("--by", metavar="COL", help="Fit each level of this column as its own library.")
@click.option(
    "--structural-zeros",
    metavar="FILE",
    help="Combinations that cannot occur, one in each row. * stands for any level.",
)
@click.option("--fdr", type=float, default=0.05, help="False discovery rate of the graph's edges.")
@click.option(
    "--wide/--no-wide",
    default=None,
    help="Fit without building the full table.  [default: if it is large or has missing levels]",
)
@click.option(
    "--top",
    type=int,
    metavar="N",
    help="Most mutated genes to take from a MAF file.  [default: 25]",
)
@click.option(
    "--burden/--no-burden",
    default=None,
    help="Allow for each tumour's number of mutations.  [default: if it matters]",
)
@click.option("--samples", metavar="FILE", help="Every sample that was sequenced, for a MAF file.")
@click.option(
    "--clinical", type=Columns(), metavar="COL,...", help="Columns of --samples to add as factors."
)
@click.option("--held-out", metavar="FILE", help="Another table, to score with the fit.")
@sampler_options(chains=4, warmup=200, draws=1200)
@text_options
@fit_options
def command(table: str, held_out: str | None, reading: dict[str, Any], **options: Any) -> None:
    """Find which factors of a sparse contingency table interact.

    TABLE has a column for each factor and a `count` column, or one row for each observation. It
    may also be a MAF file.
    """
    from omiczoo.io.table import read_table

    unseen, mutations = [], {name: options.pop(name) for name in ("top", "samples", "clinical")}

    def read() -> Any:
        from omiczoo.loglinear.prepare import find_factors
        from omiczoo.loglinear.zeros import as_zeros

        data = read_table(table, **reading, **mutations)
        if options["burden"] and data._tumours is not None:  # then it is a factor of the table too
            with warnings.catch_warnings(action="ignore"):
                data = read_table(table, **reading, **mutations, burden=True)
        if held_out is not None:
            unseen.append(read_table(held_out, **reading))
            # A table that cannot be scored is refused now, and not after the fit.
            with warnings.catch_warnings(action="ignore"):  # the fit gives them
                find_factors(data, options["by"]).encode(
                    unseen[0], as_zeros(options["structural_zeros"])
                )
        return data

    fit = fit_command("loglinear", read, options | {"penalty": options["penalty"] or None})
    if fit is not None and unseen:
        score = fit.score(unseen[0])
        click.echo(f"{held_out} has a log-likelihood of {score:.4f} for each observation.")
