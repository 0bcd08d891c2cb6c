"""omiczoo exons"""

from typing import Any

import click

import omiczoo
from omiczoo.cli.fitting import show
from omiczoo.cli.options import Columns, report_option
from omiczoo.cli.outputs import checked_folder, filling, out_options
from omiczoo.cli.reading import encoding_option


@click.command("exons")
@click.argument("gtf")
@click.argument("counts")
@click.option("--gene", metavar="ID", help="A gene_id or gene_name. Without it, list the genes.")
@click.option("--all", "every", is_flag=True, help="Test the pairs of exons of every gene.")
@click.option(
    "--samples", metavar="SHEET", help="With --all, the libraries, to compare conditions."
)
@click.option("--condition", metavar="COL", default="condition", help="The sheet's column of them.")
@click.option("--min-reads", type=int, default=20, help="With --all, that must reach both exons.")
@click.option("--fdr", type=float, default=0.05, help="With --all, of the findings.")
@click.option("--device", metavar="NAME", help="With --all: cpu, gpu, or one device such as gpu:1.")
@click.option("--column", type=Columns(), help="Columns of read counts. One gene's are added up.")
@click.option(
    "--min-share", type=float, default=0.05, help="Of reads that must have an exon, and lack it."
)
@click.option("--segments", is_flag=True, help="Cut exons at every splice site.")
@encoding_option
@report_option
@out_options("exons")
def command(
    gtf: str,
    counts: str,
    gene: str | None,
    every: bool,
    report: bool,
    out: str,
    force: bool,
    **options: Any,
) -> None:
    """Find the exons that are spliced together, from long reads.

    COUNTS has the full-length reads of each isoform in GTF. --all writes pairs.tsv, ranked over
    all genes. --gene writes that gene's table.tsv, for loglinear.
    """
    from omiczoo.io.write import tsv_text, write_tsv
    from omiczoo.splicing.tables import exon_table, spliced_genes

    of_all = {
        name: options.pop(name) for name in ("samples", "condition", "min_reads", "fdr", "device")
    }
    if every or of_all["samples"]:
        if gene is not None:
            raise click.UsageError("--all and --samples test every gene. Leave out --gene.")
        folder = checked_folder(out, force)
        omiczoo.enable_compilation_cache()
        result = omiczoo.exon_coupling(gtf, counts, **options, **of_all)
        result.save(folder, force=force, report=report)
        show(result, folder, report)
        return
    if gene is None:
        click.echo(tsv_text(spliced_genes(gtf, counts, **options)), nl=False)
        click.echo(
            "To write a gene's table, name it with --gene. To test them all, use --all.", err=True
        )
        return
    folder = checked_folder(out, force)
    table = exon_table(gtf, counts, gene, **options)
    click.echo(f"{gene} has {table.total:,} reads over the factors {', '.join(table.factors)}.")
    with filling(folder) as staging:
        write_tsv(table.cells, staging / "table.tsv")
