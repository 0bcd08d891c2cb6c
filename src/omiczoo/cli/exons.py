"""omiczoo exons"""

from typing import Any

import click

from omiczoo.cli.options import Columns
from omiczoo.cli.outputs import checked_folder, filling, out_options
from omiczoo.cli.reading import encoding_option


@click.command("exons")
@click.argument("gtf")
@click.argument("counts")
@click.option("--gene", metavar="ID", help="A gene_id or gene_name. Without it, list the genes.")
@click.option("--column", type=Columns(), help="The column of read counts, or several to add up.")
@click.option(
    "--min-share", type=float, default=0.05, help="Of reads that must have an exon, and lack it."
)
@click.option("--segments", is_flag=True, help="Cut exons at every splice site.")
@encoding_option
@out_options("exons")
def command(gtf: str, counts: str, gene: str | None, out: str, force: bool, **options: Any) -> None:
    """Tabulate a gene's reads by the exons that they include.

    COUNTS has the full-length reads of each isoform in GTF. Writes table.tsv, for loglinear.
    """
    from omiczoo.analysis.splicing import exon_table, spliced_genes
    from omiczoo.io.write import tsv_text, write_tsv

    if gene is None:
        click.echo(tsv_text(spliced_genes(gtf, counts, **options)), nl=False)
        click.echo("To write a gene's table, name it with --gene.", err=True)
        return
    folder = checked_folder(out, force)
    table = exon_table(gtf, counts, gene, **options)
    click.echo(f"{gene} has {table.total:,} reads over the factors {', '.join(table.factors)}.")
    with filling(folder) as staging:
        write_tsv(table.cells, staging / "table.tsv")
