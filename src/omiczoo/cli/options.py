"""Options that several commands share."""

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Any], Any]


class Sizes(click.ParamType):
    """A number, a range that includes both ends, or a list of those: 20, 3:15, 2,5:8."""

    name = "N|LOW:HIGH"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[int, ...]:
        if isinstance(value, tuple):
            return value
        sizes: list[int] = []
        for part in str(value).split(","):
            ends = [end.strip() for end in part.split(":")]
            if len(ends) > 2 or not all(end.isdecimal() for end in ends):
                self.fail(f"{value!r} is not a number or a range such as 3:15.", param, ctx)
            low, high = int(ends[0]), int(ends[-1])
            if not 1 <= low <= high <= 10**6:
                self.fail(f"{part!r} must run upwards, between 1 and a million.", param, ctx)
            sizes.extend(range(low, high + 1))
        return tuple(sizes)


class Columns(click.ParamType):
    """Column names, separated by commas."""

    name = "COL,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[str, ...]:
        if isinstance(value, tuple):
            return value
        return tuple(name.strip() for name in value.split(",") if name.strip())


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


seed_option = click.option("--seed", type=int, default=0, help="Seed of all random choices.")
force_option = click.option("--force", is_flag=True, help="Overwrite what --out already holds.")
quiet_option = click.option("--quiet", is_flag=True, help="Show no progress.")
report_option = click.option(
    "--report/--no-report", default=True, help="Write report.html, or no page or figure."
)

fit_options = together(
    click.option("--out", metavar="DIR", help="Result folder.  [default: omiczoo-COMMAND]"),
    seed_option,
    force_option,
    click.option(
        "--resume", is_flag=True, help="Carry on an interrupted run, or extend a finished sampler."
    ),
    click.option("--device", metavar="NAME", help="cpu, gpu, or one device such as gpu:1."),
    click.option("--precision", type=click.Choice(["float64", "float32"]), default="float64"),
    click.option("--distributed", is_flag=True, help="Run as one of several JAX processes."),
    report_option,
    quiet_option,
)


def sampler_options(chains: int | None, warmup: int | None, draws: int | None) -> Decorator:
    return together(
        click.option("--chains", type=int, default=chains, help="Independent chains."),
        click.option("--warmup", type=int, default=warmup, help="Sweeps discarded by each chain."),
        click.option("--draws", type=int, default=draws, help="Draws kept by each chain."),
    )


normalisation_options = together(
    click.option(
        "--normalise",
        type=click.Choice(["tmm", "ratios", "total", "none"]),
        default="tmm",
        help="How counts are scaled between samples. With tmm, a file's own factors come first.",
    ),
    click.option(
        "--size-factors",
        metavar="COL",
        help="The sheet's library sizes, size factors or spike-in reads.",
    ),
    click.option(
        "--spike-ins", metavar="PREFIX", help="How the ids of spike-ins start, such as ERCC-."
    ),
)
formula_options = together(
    click.option("--block", metavar="COL", help="Donors or batches, within which to compare."),
    click.option(
        "--formula",
        metavar="TEXT",
        help='The design as in R, such as "~ donor + treatment * hour".',
    ),
    click.option("--term", metavar="TEXT", help="The formula's term to test.  [default: its last]"),
)
subject_option = click.option(
    "--subject", metavar="COL", help="Animals or people that are measured again and again."
)
