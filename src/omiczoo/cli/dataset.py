"""omiczoo dataset"""

import shlex
from pathlib import Path

import click

import omiczoo
from omiczoo.cli.options import force_option


@click.command("dataset")
@click.argument("name")
@click.option("--out", metavar="DIR", help="Folder for the files.  [default: NAME]")
@force_option
def command(name: str, out: str | None, force: bool) -> None:
    """Fetch a public data set, ready to fit.

    NAME is tcell (for mixl), tcseq_atac (mbasic), staph (csimm) or laml (loglinear).
    """
    from omiczoo.results.folder import check_destination

    folder = Path(out or name).expanduser()
    check_destination(folder, force=force)
    dataset = omiczoo.dataset(name)
    dataset.save(folder, force=force)
    words = ["omiczoo", dataset.model.name]
    stems = ("expression", "counts", "table")
    words += [str(path) for stem in stems if (path := folder / f"{stem}.tsv").exists()][:1]
    if isinstance(dataset.data, omiczoo.Matrix):
        words += ["--samples", str(folder / "samples.tsv")]
    for setting, value in dataset.model._changed().items():
        words += [f"--{setting.replace('_', '-')}", str(value)]
    click.echo(f"{dataset}\nThe files are in {folder}. To fit them:\n{shlex.join(words)}")
