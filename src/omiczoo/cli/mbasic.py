"""omiczoo mbasic"""

from typing import Any

import click

from omiczoo.cli.fitting import fit_command
from omiczoo.cli.options import Columns, Sizes, fit_options, formula_options, normalisation_options
from omiczoo.cli.reading import matrix_argument, reader_options

_FAMILIES = ["lognormal", "negbin", "binomial", "observed", "student-t", "beta-binomial"]


@click.command("mbasic")
@matrix_argument("counts")
@click.option("--samples", metavar="SHEET", help="Sample sheet, with a 'sample' column.")
@click.option(
    "--condition", type=Columns(), default="condition", help="Columns that replicates agree in."
)
@click.option("--control", metavar="FILE", help="Counts of matched controls, shaped like COUNTS.")
@click.option("--totals", metavar="FILE", help="Trials behind each count, for the binomials.")
@click.option("--family", type=click.Choice(_FAMILIES), default="lognormal")
@click.option(
    "--cluster-by",
    type=click.Choice(["value", "pattern"]),
    default="value",
    help="Where loci have signal, or how they change around their own baseline.",
)
@click.option("--fold-change", type=float, default=1.5, help="The least change that is up or down.")
@click.option("--depth", metavar="COL", help="The sheet's library sizes, for patterns.")
@click.option(
    "--offset",
    metavar="COL|width|none",
    default="width",
    help="What each locus's values are proportional to.",
)
@click.option(
    "--covariates",
    "--covariate",
    metavar="COL",
    type=Columns(),
    multiple=True,
    callback=lambda ctx, param, lists: tuple(name for names in lists for name in names),
    help="Columns of COUNTS, such as GC content, that each sample has a trend with.",
)
@click.option("--exclude", metavar="BED", help="Leave out the loci that overlap these regions.")
@click.option(
    "--control-weight",
    type=float,
    help="How closely background follows the control, from 0 to 1. Log families fit it.",
)
@click.option("--states", type=int, default=2, help="States that a locus can be in.")
@click.option("--clusters", type=Sizes(), default="2:10", help="A number, or a range to search.")
@click.option(
    "--tie",
    metavar="COL",
    multiple=True,
    help="Offer clusters that are constant wherever this column is. May be repeated.",
)
@click.option(
    "--singletons",
    type=click.Choice(["integrated", "free", "none"]),
    default="integrated",
    help="How loci outside every cluster are modelled.",
)
@click.option("--criterion", type=click.Choice(["bic", "aic"]), default="bic")
@click.option(
    "--components",
    type=Sizes(),
    metavar="N|N,N,...",
    default="1",
    help="Mixture components in each state above the lowest, or in every state.",
)
@click.option(
    "--min-count", type=int, default=0, help="Least count above the lowest state (negbin)."
)
@click.option(
    "--method",
    type=click.Choice(["joint", "pe-mc", "se-mc", "se-hc"]),
    default="joint",
    help="MBASIC itself, or a two-stage baseline.",
)
@click.option(
    "--similar-to",
    metavar="ID",
    multiple=True,
    help="Rank all loci by similarity to this one, in similar.tsv. May be repeated.",
)
@click.option("--starts", type=int, default=4, help="Starts before the split and merge moves.")
@click.option(
    "--tolerance", type=float, default=1e-6, help="Gain for each locus at which EM stops."
)
@click.option(
    "--max-iterations", type=int, default=3000, help="Limit of each model's last run of EM."
)
@formula_options
@normalisation_options
@reader_options
@fit_options
def command(
    counts: Any,
    samples: str | None,
    control: str | None,
    totals: str | None,
    reading: dict[str, Any],
    **options: Any,
) -> None:
    """Infer states across conditions, and cluster loci by them."""

    def read() -> Any:
        from omiczoo.io.matrix import read_matrix

        named = options["offset"], *options["covariates"]
        reading["annotation"] += tuple(name for name in named if name not in ("width", "none"))
        return read_matrix(counts, samples, control=control, totals=totals, **reading)

    fit_command("mbasic", read, options)
