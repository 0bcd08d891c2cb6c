"""omiczoo count"""

from typing import Any

import click

from omiczoo.cli.options import quiet_option
from omiczoo.cli.outputs import checked_folder, filling, out_options
from omiczoo.cli.reading import encoding_option


@click.command("count")
@click.argument("loci")
@click.argument("reads", nargs=-1)
@click.option(
    "--samples",
    metavar="SHEET",
    help="In place of READS: a sheet with the columns sample, reads and optionally control.",
)
@click.option("--control", metavar="FILE", multiple=True, help="One for all, or one for each.")
@click.option("--extend", type=int, help="Take single reads as fragments of this length.")
@click.option("--min-quality", type=int, default=0, help="Least mapping quality, in BAM and SAM.")
@encoding_option
@out_options("count")
@quiet_option
def command(
    loci: str,
    reads: tuple[str, ...],
    samples: str | None,
    out: str,
    force: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Count reads over the loci of a BED file.

    READS are BAM, SAM, BED, BEDPE or tagAlign files. Writes counts.tsv, samples.tsv and
    control.tsv, for mbasic.
    """
    from omiczoo.analysis.coverage import count_reads
    from omiczoo.io.write import write_data

    if bool(reads) == bool(samples):
        raise click.UsageError("Give either files of reads or --samples.")
    folder = checked_folder(out, force, samples)
    matrix = count_reads(loci, samples or reads, progress=not quiet, **options)
    click.echo("Counted reads over {:,} loci in {:,} samples.".format(*matrix.values.shape))
    with filling(folder, "control.tsv") as staging:
        write_data(matrix, staging, "counts")
