"""omiczoo csimm"""

from typing import Any

import click

from omiczoo.cli.fitting import fit_command
from omiczoo.cli.options import Columns, fit_options, normalisation_options, sampler_options
from omiczoo.cli.reading import matrix_argument, reader_options, scale_option


@click.command("csimm")
@matrix_argument("expression")
@click.option("--samples", metavar="SHEET", help="Sample sheet, with a 'sample' column.")
@click.option("--context", metavar="COL", help="Column that groups the samples into contexts.")
@click.option("--learn-contexts", is_flag=True, help="Estimate the contexts from the data instead.")
@click.option(
    "--cluster-by",
    type=click.Choice(["value", "pattern"]),
    default="value",
    help="'pattern' groups genes by how they change, whatever their strength. For compendia.",
)
@click.option(
    "--condition",
    type=Columns(),
    help="Columns in which replicates agree.  [default: condition, if the sheet has it]",
)
@click.option(
    "--clusters", type=int, help="Cut the tree into this many.  [default: chosen from the draws]"
)
@click.option(
    "--annealing",
    type=click.Choice(["warmup", "always", "off"]),
    default="warmup",
    help="When to run heated cycles. 'always' is the paper's scheme, and is approximate.",
)
@click.option(
    "--centring",
    type=click.Choice(["detect", "ignore"]),
    default="detect",
    help="Whether to allow for contexts in which every gene has mean zero.",
)
@click.option(
    "--variance-floor", type=float, default=1e-4, help="As a share of a context's variance."
)
@click.option(
    "--method",
    type=click.Choice(["gibbs", "variational"]),
    default="gibbs",
    help="'gibbs' is exact. 'variational' takes seconds.",
)
@click.option("--starts", type=int, help="Of a variational fit.  [default: 32, or 12 by pattern]")
@sampler_options(chains=4, warmup=1500, draws=None)
@click.option("--thin", type=int, help="Sweeps for each kept draw.  [default: 16 to 64, by size]")
@normalisation_options
@scale_option
@reader_options
@fit_options
def command(expression: str, samples: str | None, reading: dict[str, Any], **options: Any) -> None:
    """Cluster genes globally and within each context (CSIMM).

    EXPRESSION has genes in rows. Without contexts this is the simple infinite mixture.
    """
    from omiczoo.io.matrix import read_matrix

    fit_command("csimm", lambda: read_matrix(expression, samples, **reading), options)
