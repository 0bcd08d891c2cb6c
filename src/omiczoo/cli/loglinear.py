"""omiczoo loglinear"""

from typing import Any

import click

from omiczoo.cli.fitting import fit_command
from omiczoo.cli.options import fit_options, sampler_options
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
    help="Prior variance of a coefficient.  [default: inverse gamma]",
)
@click.option("--by", metavar="COL", help="Fit each level of this column as its own library.")
@click.option(
    "--structural-zeros",
    metavar="FILE",
    help="Combinations that cannot occur, one in each row. * stands for any level.",
)
@click.option("--held-out", metavar="FILE", help="Another table, to score with the fit.")
@sampler_options(chains=4, warmup=200, draws=1200)
@text_options
@fit_options
def command(table: str, held_out: str | None, reading: dict[str, Any], **options: Any) -> None:
    """Find which factors of a sparse contingency table interact.

    TABLE has a column for each factor and a `count` column, or one row for each observation.
    """
    from omiczoo.io.table import read_table

    unseen = []

    def read() -> Any:
        from omiczoo.loglinear.prepare import tabulate
        from omiczoo.loglinear.zeros import as_zeros

        data = read_table(table, **reading)
        if held_out is not None:
            unseen.append(read_table(held_out, **reading))
            # A table that cannot be scored is refused now, and not after the fit.
            tabulate(data, options["by"], as_zeros(options["structural_zeros"])).locate(unseen[0])
        return data

    fit = fit_command("loglinear", read, options | {"penalty": options["penalty"] or None})
    if fit is not None and unseen:
        score = fit.score(unseen[0])
        click.echo(f"{held_out} has a log-likelihood of {score:.4f} for each observation.")
