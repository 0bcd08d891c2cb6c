"""Choose the steps for a design, and the settings of each."""

import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from omiczoo.io.data import Matrix
from omiczoo.mbasic.coordinates import find_coordinates
from omiczoo.pipeline.sheet import Design, Layout, is_control
from omiczoo.preprocessing.scale import scale_of
from omiczoo.validation.errors import InputError

_COMPENDIUM = 13  # conditions, from which a shared covariance of all is no longer the best model
_TOP = {"mixl": 2000, "csimm": 3000}  # genes that are clustered


class Step(NamedTuple):
    """A command. Its `settings` are both its flags and the keywords of its Python twin."""

    command: str
    settings: dict[str, Any]
    source: str = ""  # the folder of the step that feeds it, if not the user's data

    @property
    def folder(self) -> str:
        return f"enrich-{self.source}" if self.command == "enrich" else self.command

    def line(self, inputs: Sequence[str], out: str, sets: str) -> str:
        if self.command == "enrich":
            inputs = [f"{out}/{self.source}", sets]
        elif self.source:
            inputs = [f"{out}/screen/expression.tsv", "--samples", f"{out}/screen/samples.tsv"]
        words = ["omiczoo", self.command, *inputs]
        for name, value in self.settings.items():
            flag = f"--{name.replace('_', '-')}"
            if isinstance(value, bool):
                words.append(flag if value else flag.replace("--", "--no-", 1))
            elif name == "contrast":
                words += [f"{flag}={each}" for each in value]
            else:
                joined = (
                    ",".join(map(str, value))
                    if isinstance(value, tuple | list | range)
                    else str(value)
                )
                words += [flag, joined]
        return shlex.join([*words, "--out", f"{out}/{self.folder}"])


class Choices(NamedTuple):
    """What the user overruled."""

    model: str | None
    cluster_by: str | None
    clusters: Any
    top: int | None
    reference: str | None
    contrast: Sequence[str]
    normalisation: dict[str, Any]
    running: dict[str, Any]  # keywords of `fit`


class Plan(NamedTuple):
    model: str
    reasons: list[str]
    steps: list[Step]


def plan(matrix: Matrix, design: Design, layout: Layout, choices: Choices) -> Plan:
    values, steps = matrix.values.to_numpy(), []
    peaks = bool(np.isin(values[~np.isnan(values)][:100_000], (0, 1)).all())
    model, reason = _choose_model(matrix, design, layout, peaks)
    if choices.model is not None:
        model, reason = choices.model, f"The model was set to {choices.model}."
    reasons, roles = [reason], {"block": design.block, "subject": design.subject}
    of_genes = {"condition": design.replicates, **roles, **choices.normalisation}
    if layout.replicated and not peaks:
        contrasts = choices.contrast or _contrasts(
            design, layout, named=choices.reference is not None
        )
        first = {"contrast": tuple(contrasts)} if contrasts else {"reference": layout.levels[0]}
        steps.append(Step("effects", of_genes | first | choices.running))
    elif model == "effects":
        raise InputError(
            f"The samples of {matrix.source} have no replicates to judge changes by, and too few "
            "conditions to cluster. Name the column in which replicates agree with --condition."
        )
    else:
        reasons.append(
            "Single genes' changes are not estimated, which takes counts or levels in replicates."
        )
    form = {
        "cluster_by": choices.cluster_by or "pattern",
        "clusters": choices.clusters,
        **choices.running,
    }
    if model in _TOP:
        testing = of_genes if layout.replicated else {"test": "none", **choices.normalisation}
        steps.append(Step("screen", testing | {"top": choices.top or _TOP[model]}))
        own = _of_mixl(design, layout) if model == "mixl" else _of_csimm(design)
        steps.append(Step(model, own | form, "screen"))
    elif model == "mbasic":
        family = "observed" if peaks else "negbin" if scale_of(matrix) == "counts" else "lognormal"
        by_pattern = (
            choices.cluster_by or ("pattern" if layout.replicated and not peaks else "value")
        ) == "pattern"
        own = {
            "condition": design.replicates or ("sample",),
            "family": family,
            **choices.normalisation,
        }
        form |= {"block": design.block} if by_pattern else {"cluster_by": "value"}
        steps.append(Step(model, own | form))
    return Plan(model, reasons, [given(step) for step in steps])


def given(step: Step) -> Step:
    """Without the settings that were left to their defaults."""
    return step._replace(
        settings={k: v for k, v in step.settings.items() if v not in (None, (), "")}
    )


def _choose_model(matrix: Matrix, design: Design, layout: Layout, peaks: bool) -> tuple[str, str]:
    count = len(layout.cells)
    if peaks or (find_coordinates(matrix) is not None and _are_loci(matrix)):
        return "mbasic", "The rows are loci, so MBASIC clusters them."
    if count < 3:
        return (
            "effects",
            "Between two conditions a gene can only go up or down, so there are no clusters to "
            "find.",
        )
    if len(design.condition) < 2 and design.context is None and len(layout.times) > 2:
        return "mixl", "This is a time course, so MIX_L clusters the genes that change."
    if design.context or count >= _COMPENDIUM or len(design.replicates) > 2:
        return "csimm", "This is a compendium of conditions, so CSIMM finds its modules."
    return "mixl", "The conditions are few, so MIX_L clusters the genes that change across them."


def _are_loci(matrix: Matrix) -> bool:
    """Genes have coordinates too, as from featureCounts, but then also names of their own."""
    ids = matrix.values.index[:200].str
    named = ids.fullmatch(
        r"(?i).*\d[-_.:]\d+|\D*(peak|locus|region|site|interval|merged)\D*\d+.*|\d+"
    )
    return scale_of(matrix) != "log" and bool(np.mean(named) > 0.9)


def _contrasts(design: Design, layout: Layout, *, named: bool) -> list[str]:
    """None if each condition is simply compared with the reference, which may have been `named`."""
    present = set(layout.cells[["level", "time"]].itertuples(index=False, name=None))
    reference, pairs = layout.levels[0], []
    if design.context:
        levels = layout.cells["level"]
        cells = layout.cells.iloc[
            np.lexsort([~levels.map(is_control), (levels != reference) | (not named)])
        ]
        for _, own in cells.groupby("context", sort=False):
            first, *later = own[["level", "time"]].itertuples(index=False, name=None)
            pairs += [(each, first) for each in later]
    elif design.time:
        start, *later = [(reference, t) for t in layout.times if (reference, t) in present]
        pairs = [
            ((level, time), (reference, time) if (reference, time) in present else start)
            for level in layout.levels[1:]
            for time in layout.times
            if (level, time) in present
        ] + [(each, start) for each in later]
    return [" - ".join(":".join(filter(None, cell)) for cell in pair) for pair in pairs]


def _of_mixl(design: Design, layout: Layout) -> dict[str, Any]:
    if len(design.replicates) > 2:
        raise InputError("MIX_L takes two columns at most. Name fewer, or use --model csimm.")
    settings: dict[str, Any] = {"block": design.block, "subject": design.subject}
    if len(design.replicates) < 2:
        return settings | {"time": "".join(design.replicates)}
    settings |= dict(zip(("level", "time"), design.replicates, strict=True))
    if design.time:
        at_start = layout.cells["level"][layout.cells["time"] == layout.times[0]]
        timed = layout.cells["level"][layout.cells["time"] != layout.times[0]].unique()
        settings["shared_time"] = layout.times[0] if len(at_start) == 1 else None
        settings["level_order"] = [level for level in layout.levels[:1] if level in timed] or None
    return settings


def _of_csimm(design: Design) -> dict[str, Any]:
    return {"context": design.context, "condition": design.replicates, "method": "variational"}
