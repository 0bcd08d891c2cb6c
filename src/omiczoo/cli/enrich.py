"""omiczoo enrich"""

from typing import TYPE_CHECKING, Any

import click

from omiczoo.cli.outputs import checked_folder, filling, out_options
from omiczoo.cli.reading import encoding_option

if TYPE_CHECKING:
    import pandas as pd


@click.command("enrich")
@click.argument("clusters")
@click.argument("gene_sets")
@click.option(
    "--background",
    metavar="FILE",
    help="A list or a matrix of the genes that could have been in a cluster.  "
    "[default: the clustered genes]",
)
@click.option("--ontology", metavar="OBO", help="Give each GO term the genes of its descendants.")
@click.option("--column", metavar="COL", default="cluster", help="The column of clusters.")
@click.option("--min-size", type=int, default=5, help="Fewest background genes in a set.")
@click.option("--max-size", type=int, help="Most of them.  [default: 500, or 200 with --roc]")
@click.option("--fdr", type=click.FloatRange(0, 1), default=0.05, help="Of the sets printed.")
@click.option(
    "--roc",
    is_flag=True,
    help="Instead, rank gene pairs against shared sets. CLUSTERS is then a csimm result folder, "
    "or a genes by genes matrix of scores.",
)
@encoding_option
@out_options("enrich")
def command(
    clusters: str,
    gene_sets: str,
    background: str | None,
    column: str,
    fdr: float,
    roc: bool,
    out: str,
    force: bool,
    **limits: Any,
) -> None:
    """Find the gene sets that are over-represented in clusters.

    CLUSTERS is a result folder, or a file with the columns id and cluster. GENE_SETS is a GMT or
    GAF file. Writes enrichment.tsv, or roc.tsv and roc.png.
    """
    import omiczoo
    from omiczoo.io.write import write_tsv

    if roc and background:
        raise click.UsageError("--roc takes no --background: it uses the genes that have scores.")
    folder = checked_folder(out, force)
    limits = {name: size for name, size in limits.items() if size is not None}
    if roc:
        result = omiczoo.pair_roc(clusters, gene_sets, **limits)
        click.echo(repr(result))
        with filling(folder) as staging:
            write_tsv(result.curve, staging / "roc.tsv")
            result.plot().savefig(staging / "roc.png", dpi=150)
        return
    table = omiczoo.enrich(clusters, gene_sets, background=background, column=column, **limits)
    _show(table, f"in {background}" if background else "that were clustered", fdr)
    with filling(folder) as staging:
        write_tsv(table, staging / "enrichment.tsv")


def _show(table: "pd.DataFrame", background: str, fdr: float) -> None:
    found = table[table["fdr"] <= fdr]
    click.echo(
        f"Tested {table['set'].nunique():,} sets in {table['cluster'].nunique():,} clusters, "
        f"against a background of the {table['background_size'].iloc[0]:,} genes {background}.\n"
        f"{len(found):,} are over-represented at an FDR of {fdr:g}."
    )
    for row in found.drop_duplicates("cluster").head(20).itertuples():
        click.echo(
            f"  Cluster {row.cluster}: {row.set} {row.description} "
            f"({row.overlap} of {row.cluster_size} genes, FDR {row.fdr:.1g})"
        )
