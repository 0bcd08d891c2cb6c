"""omiczoo motifs"""

from typing import Any

import click

from omiczoo.cli.options import quiet_option, seed_option
from omiczoo.cli.outputs import checked_folder, filling, out_options
from omiczoo.cli.reading import encoding_option


@click.command("motifs")
@click.argument("clusters")
@click.argument("promoters")
@click.argument("motifs")
@click.option("--column", metavar="COL", default="cluster", help="The column of clusters.")
@click.option("--gc", type=float, help="The background's share of G and C.  [default: as found]")
@click.option("--smoothing", type=float, default=0.01, help="Background mixed into each motif.")
@click.option("--folds", type=int, default=5, help="Of the cross-validation.")
@click.option(
    "--rule",
    type=click.Choice(["1se", "min"]),
    default="1se",
    help="The largest penalty within a standard error of the best, or the best.",
)
@click.option("--min-size", type=int, default=10, help="Leave out smaller clusters.")
@seed_option
@encoding_option
@out_options("motifs")
@quiet_option
def command(
    clusters: str,
    promoters: str,
    motifs: str,
    gc: float | None,
    smoothing: float,
    out: str,
    force: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Find the motifs that separate each pair of clusters.

    CLUSTERS is a result folder, or a file with the columns id and cluster. PROMOTERS is FASTA, and
    MOTIFS is JASPAR, TRANSFAC, HOMER or MEME. Writes motifs.tsv, pairs.tsv and scores.tsv.
    """
    from omiczoo.analysis.discrimination import select_motifs
    from omiczoo.analysis.inputs import opened
    from omiczoo.analysis.scanning import score_motifs
    from omiczoo.io.genes.clusterings import as_clustering
    from omiczoo.io.write import write_matrix, write_tsv

    folder = checked_folder(out, force)
    clustering = as_clustering(opened(clusters), options.pop("column"))
    scores = score_motifs(promoters, motifs, gc=gc, smoothing=smoothing)
    result = select_motifs(clustering, scores, progress=not quiet, **options)
    click.echo("Scored {:,} promoters against {:,} motifs.".format(*scores.shape))
    click.echo(repr(result))
    with filling(folder) as staging:
        write_tsv(result.selected, staging / "motifs.tsv")
        write_tsv(result.pairs, staging / "pairs.tsv")
        write_matrix(scores.round(4), staging / "scores.tsv")
