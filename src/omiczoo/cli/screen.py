"""omiczoo screen"""

from typing import Any

import click

from omiczoo.cli.options import Columns, formula_options, normalisation_options, subject_option
from omiczoo.cli.outputs import checked_folder, out_options
from omiczoo.cli.reading import matrix_argument, reader_options, scale_option


@click.command("screen")
@matrix_argument("expression")
@click.option("--samples", metavar="SHEET", help="Sample sheet.")
@click.option(
    "--condition", type=Columns(), default="condition", help="Columns in which replicates agree."
)
@formula_options
@subject_option
@normalisation_options
@click.option(
    "--log-cpm/--no-log-cpm",
    default=None,
    help="Convert counts to log2 counts per million.  [default: if they look like counts]",
)
@click.option("--min-count", type=float, default=10, help="With log CPM, drop rarer genes.")
@click.option("--quantile", is_flag=True, help="Give all samples the same distribution.")
@click.option(
    "--test",
    type=click.Choice(["moderated", "welch", "none"]),
    default="moderated",
    help="F test for any difference between conditions.",
)
@click.option("--fdr", type=float, default=0.05, help="Largest adjusted p-value to keep.")
@click.option("--min-variance", type=float, default=0, help="Keep genes that vary more.")
@click.option("--top", type=int, help="Keep at most this many, by p-value or else by variance.")
@click.option(
    "--centre/--no-centre",
    default=None,
    help="Subtract genes' means.  [default: if logs are taken]",
)
@scale_option
@reader_options
@out_options("screen")
def command(
    expression: str,
    samples: str | None,
    reading: dict[str, Any],
    out: str,
    force: bool,
    **options: Any,
) -> None:
    """Normalise a matrix and keep the genes that change.

    Writes expression.tsv and samples.tsv, for mixl or csimm, every gene's result in tests.tsv, and
    the samples' factors in sample_checks.tsv. Keep screen.npz beside them: mixl's test of
    differences repeats the screen from it.
    """
    from omiczoo.io.matrix import read_matrix
    from omiczoo.preprocessing.screening import screen

    folder = checked_folder(out, force, expression, samples)
    result = screen(read_matrix(expression, samples, **reading), **options)
    click.echo(repr(result))
    result.save(folder, force=force)
    click.echo(f"Wrote expression.tsv, samples.tsv and the tests in {folder}")
