"""omiczoo effects"""

from typing import Any

import click

from omiczoo.cli.fitting import fit_command
from omiczoo.cli.options import (
    Columns,
    fit_options,
    formula_options,
    normalisation_options,
    subject_option,
)
from omiczoo.cli.reading import matrix_argument, reader_options, scale_option


@click.command("effects")
@matrix_argument("counts")
@click.option("--samples", metavar="SHEET", help="Sample sheet, with a 'sample' column.")
@click.option(
    "--condition", type=Columns(), default="condition", help="Columns that replicates agree in."
)
@click.option(
    "--reference", metavar="NAME", help="The condition to compare with.  [default: the first]"
)
@click.option(
    "--contrast",
    metavar="TEXT",
    multiple=True,
    help='A comparison, such as "B - A" or "(D - C) - (B - A)". May be repeated.',
)
@click.option(
    "--min-count", type=float, default=10, help="Fewest reads of a gene, over all samples."
)
@formula_options
@subject_option
@normalisation_options
@scale_option
@reader_options
@fit_options
def command(counts: Any, samples: str | None, reading: dict[str, Any], **options: Any) -> None:
    """Estimate which genes change, where, and by how much.

    COUNTS holds counts or log values. Writes effects.tsv, with a row for each gene and contrast.
    """

    def read() -> Any:
        from omiczoo.io.matrix import read_matrix

        return read_matrix(counts, samples, **reading)

    fit_command("effects", read, options)
