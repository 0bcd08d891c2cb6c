"""Options for files that can be read in more than one way.

They reach a command as one argument, `reading`: the keywords of `read_matrix` or `read_table`.
"""

from typing import Any

import click

from omiczoo.cli.options import Columns, Decorator, together


def _collect(ctx: click.Context, param: click.Parameter, value: Any) -> None:
    ctx.params.setdefault("reading", {})[param.name] = value


def _option(flag: str, **settings: Any) -> Decorator:
    return click.option(flag, expose_value=False, callback=_collect, **settings)


def _set_encoding(ctx: click.Context, param: click.Parameter, value: str | None) -> None:
    if value is not None:
        from omiczoo.io.files import text_encoding

        ctx.meta["encoding"] = value
        ctx.with_resource(text_encoding(value))


# It holds for every text file that the command reads.
encoding_option = click.option(
    "--encoding",
    metavar="NAME",
    expose_value=False,
    callback=_set_encoding,
    help="Of text that is not Unicode, such as cp1251.",
)

text_options = together(
    encoding_option,
    _option(
        "--decimal",
        type=click.Choice([".", ","]),
        default=None,
        help="Decimal mark, if 1,234 is ambiguous.",
    ),
)

reader_options = together(
    text_options,
    _option("--transpose", is_flag=True, default=False, help="The matrix has samples in rows."),
    _option(
        "--repeats",
        type=click.Choice(["refuse", "number", "sum", "mean"]),
        default="refuse",
        help="What to do with rows or columns that share a name.",
    ),
    _option(
        "--listed-only",
        is_flag=True,
        default=False,
        help="Use just the samples that the sheet lists.",
    ),
    _option(
        "--annotation",
        type=Columns(),
        default=(),
        help="Columns of numbers that describe the rows, and are not samples.",
    ),
    _option(
        "--tx2gene",
        metavar="FILE",
        default=None,
        help="Sum transcripts into genes, by a GTF or a table of the two.",
    ),
    _option(
        "--pseudobulk",
        type=Columns(),
        default=(),
        help="Sum the cells of an h5ad file that agree in these columns of obs.",
    ),
)

scale_option = _option(
    "--scale",
    type=click.Choice(["auto", "counts", "linear", "intensity", "log"]),
    default="auto",
    help="What the values are: counts become log2 CPM; linear values, such as TPM, log2(x + 1); "
    "intensities log2, with zeros as missing. Logs stay as they are.",
)


def matrix_argument(name: str) -> Decorator:
    """One file or folder, or several files of one sample each, as `read_matrix` takes them."""

    def one_or_several(ctx: click.Context, param: click.Parameter, paths: tuple[str, ...]) -> Any:
        return paths if len(paths) > 1 else paths[0]

    return click.argument(name, nargs=-1, required=True, callback=one_or_several)


def reading_flags(reading: dict[str, Any]) -> list[str]:
    """The words that would have another command read the files as this one did."""
    context, words = click.get_current_context(), list[str]()
    for param in context.command.params:
        name = str(param.name)
        value = context.meta.get("encoding") if name == "encoding" else reading.get(name)
        if value and value != param.default:
            text = ",".join(value) if isinstance(value, tuple) else value
            words += [param.opts[0]] if value is True else [param.opts[0], text]
    return words
