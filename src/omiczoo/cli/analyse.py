"""omiczoo analyse"""

from dataclasses import replace
from typing import Any

import click

import omiczoo
from omiczoo.cli.fitting import show
from omiczoo.cli.options import (
    Columns,
    Sizes,
    normalisation_options,
    quiet_option,
    report_option,
    seed_option,
    subject_option,
)
from omiczoo.cli.outputs import checked_folder, out_options
from omiczoo.cli.reading import matrix_argument, reader_options, reading_flags, scale_option
from omiczoo.core.zoo import MODELS


@click.command("analyse")
@matrix_argument("counts")
@click.option("--samples", metavar="SHEET", help="Sample sheet, with a `sample` column.")
@click.option("--sets", metavar="FILE", help="Gene sets to test, as a GMT or GAF file.")
@click.option("--condition", type=Columns(), default=(), help="Strains, treatments or the like.")
@click.option("--time", metavar="COL", help="Times.")
@click.option("--block", metavar="COL", help="Donors or batches, within which to compare.")
@subject_option
@click.option("--context", metavar="COL", help="The studies of a compendium.")
@click.option("--reference", metavar="NAME", help="The condition that others are compared with.")
@click.option("--contrast", multiple=True, metavar="TEXT", help='Such as "B - A". It can repeat.')
@click.option("--model", type=click.Choice(list(MODELS)), help="effects skips the clustering.")
@click.option("--cluster-by", type=click.Choice(["value", "pattern"]), help="[default: pattern]")
@click.option("--clusters", type=Sizes(), help="Numbers of clusters to compare.")
@click.option("--top", type=int, metavar="N", help="Genes to cluster, or to take from a MAF file.")
@normalisation_options
@scale_option
@reader_options
@seed_option
@click.option("--device", metavar="NAME", help="cpu, gpu, or one device such as gpu:1.")
@report_option
@quiet_option
@out_options("analyse")
def command(
    counts: Any,
    samples: str | None,
    reading: dict[str, Any],
    out: str,
    force: bool,
    report: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Go from counts and a sample sheet to one report.

    It tells each column's role from the sheet, checks the samples, estimates each gene's changes,
    and clusters with the model that suits. A flag overrules a role, and `none` leaves it empty.
    COUNTS may also hold log values, or be a MAF file.
    """
    from omiczoo.io.tables.mutations import holds_mutations

    folder = checked_folder(out, force)
    omiczoo.enable_compilation_cache()
    if options["model"] == "loglinear" or holds_mutations(counts):
        result = omiczoo.analyse(counts, samples=samples, progress=not quiet, **options)
    else:
        result = omiczoo.analyse(
            lambda: omiczoo.read_matrix(counts, samples, **reading), progress=not quiet, **options
        )
    files = [counts] if isinstance(counts, str) else list(counts)
    files += [] if samples is None else ["--samples", samples]
    result = replace(result, _inputs=(*files, *reading_flags(reading)))
    result.save(folder, force=force, report=report)
    commands = "\n  ".join(["To repeat it step by step:", *result.commands(folder)])
    show(result, folder, report, commands, f"Methods\n  {result.methods}")
