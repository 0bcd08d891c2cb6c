"""omiczoo mixl"""

import os
import warnings
from typing import Any

import click

from omiczoo.cli.fitting import fit_command
from omiczoo.cli.options import Columns, Sizes, fit_options, normalisation_options, subject_option
from omiczoo.cli.reading import matrix_argument, reader_options, scale_option


@click.command("mixl")
@matrix_argument("expression")
@click.option("--samples", metavar="SHEET", help="Sample sheet, with a `sample` column.")
@click.option("--level", metavar="COL", help="Strains or treatments; the first is the reference.")
@click.option("--time", metavar="COL", help="Times. Samples of one level and time are averaged.")
@click.option("--block", metavar="COL", help="Donors or batches, within which levels are compared.")
@click.option("--level-order", type=Columns(), metavar="A,...", help="Levels to put first.")
@click.option("--time-order", type=Columns(), metavar="A,...", help="All the times, in order.")
@click.option("--shared-time", metavar="TIME", help="A start that serves every level, such as 0.")
@click.option(
    "--cluster-by",
    type=click.Choice(["value", "pattern"]),
    default="value",
    help="pattern groups genes by how they change, whatever their baseline and strength.",
)
@click.option(
    "--background/--no-background",
    default=None,
    help="Leave genes that fit no cluster in cluster 0.  [default: with pattern]",
)
@click.option("--clusters", type=Sizes(), default="3:15", help="Numbers of clusters to compare.")
@click.option(
    "--design",
    metavar="I|II|III|identity|FILE",
    default="I",
    help="What coefficients mean: differences from the reference (I), changes over time and "
    "their differences (II), each level's own changes (III), plain means, or your own matrix.",
)
@click.option(
    "--covariance",
    type=click.Choice(["full", "tied", "scaled", "diagonal", "auto"]),
    default="auto",
    help="auto picks by BIC, or is scaled with pattern.",
)
@click.option(
    "--sparse/--dense",
    default=None,
    help="Set unsupported coefficients to zero.  [default: sparse, except in a plain mixture]",
)
@click.option("--starts", type=int, default=10, help="Random starts that check the result.")
@click.option("--groupings", type=int, default=10, help="Ways to join clusters tried at each step.")
@click.option("--tolerance", type=float, default=1e-9, help="Of the log-likelihood per gene.")
@click.option("--max-iterations", type=int, default=5000, help="Limit on each run of EM.")
@click.option(
    "--permutations", type=int, default=199, help="For the test of differences; 0 for none."
)
@subject_option
@normalisation_options
@scale_option
@reader_options
@fit_options
def command(expression: str, samples: str | None, reading: dict[str, Any], **options: Any) -> None:
    """Cluster genes within and across the levels of a factor (MIX_L).

    EXPRESSION has genes in rows and samples in columns. Give it the genes that change, as
    `omiczoo screen` writes them.
    """
    from omiczoo.io.matrix import read_matrix

    design = options["design"]
    if design not in ("I", "II", "III", "identity") and (os.path.exists(design) or "." in design):
        # The reader doubts a matrix with samples in rows, which a design is meant to be.
        with warnings.catch_warnings(action="ignore"):
            options["design"] = read_matrix(design).values
    fit_command("mixl", lambda: read_matrix(expression, samples, **reading), options)
