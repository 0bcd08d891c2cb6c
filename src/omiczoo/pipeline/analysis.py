"""From counts and a sheet to every result that suits them."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import omiczoo as oz
from omiczoo.core.zoo import MODELS, find_model
from omiczoo.io.coerce import as_matrix, as_table
from omiczoo.io.data import Matrix, Table
from omiczoo.io.files import is_path, is_paths
from omiczoo.io.genes.sets import as_gene_sets
from omiczoo.io.tables.mutations import holds_mutations
from omiczoo.pipeline.methods import methods
from omiczoo.pipeline.plan import Choices, Plan, Step, given, plan
from omiczoo.pipeline.result import Analysis
from omiczoo.pipeline.sheet import Design, describe, lay_out, read_design
from omiczoo.preprocessing.design import as_names
from omiczoo.preprocessing.scale import scale_of
from omiczoo.results.folder import check_destination
from omiczoo.validation.arguments import check_choice, whole_number
from omiczoo.validation.errors import FitWarning, InputError, noticing

_RUNNING = ("seed", "device")


def analyse(
    data: Any,
    *,
    samples: Any = None,
    sets: Any = None,
    out: str | os.PathLike[str] | None = None,
    model: str | None = None,
    condition: str | Sequence[str] = (),
    time: str | None = None,
    block: str | None = None,
    subject: str | None = None,
    context: str | None = None,
    reference: str | None = None,
    contrast: str | Sequence[str] = (),
    cluster_by: str | None = None,
    clusters: int | Iterable[int] | None = None,
    top: int | None = None,
    normalise: str = "tmm",
    size_factors: str | None = None,
    spike_ins: str | None = None,
    seed: int = 0,
    device: str | None = None,
    progress: bool | None = None,
    force: bool = False,
) -> Analysis:
    """Read the design from the sheet, estimate each gene's changes, and cluster.

    Args:
        data: what `fit` takes: counts or log values, or a MAF file.
        samples: the sample sheet, if `data` has none. For a MAF file, the sequenced samples.
        sets: gene sets, as `enrich` takes them.
        out: a folder to save the result in. `force` allows one that is in use.
        model: "mixl", "csimm", "mbasic", "loglinear", or "effects" for no clustering. By default,
            the one that suits the design.
        condition, time, block, subject, context: the sheet's columns in those roles, or "none".
            By default each is told from the sheet. For a MAF file, `condition` names the clinical
            columns to add.
        reference: the value of `condition` that the others are compared with. By default, one
            with a name such as "control", or else the sheet's first.
        contrast: comparisons of your own, as in `Effects`.
        cluster_by: "pattern" or "value". By default, "pattern".
        clusters: the numbers of clusters to choose from.
        top: how many genes to cluster, or to take from a MAF file.
        normalise, size_factors, spike_ins: as in `screen`.
        seed, device, progress: as in `fit`.
    """
    if model is not None:
        check_choice("model", model, tuple(MODELS))
    if out is not None:
        check_destination(Path(out).expanduser(), force=force)
    running = {"seed": whole_number("seed", seed, 0) or None, "device": device}
    inputs = _words(data, "COUNTS") + (
        [] if samples is None else ["--samples", *_words(samples, "SHEET")]
    )
    with noticing() as notices:
        data = data() if callable(data) else data
        if model == "loglinear" or isinstance(data, Table) or holds_mutations(data):
            data, chosen = _plan_table(data, samples, as_names(condition), top, running)
            design, understood = Design(), chosen.reasons
        else:
            data = as_matrix(data, samples)
            design = read_design(
                data, Design(tuple(as_names(condition)), time, block, subject, context)
            )
            layout = lay_out(data, design, reference)
            scaling = {
                "normalise": None if normalise == "tmm" else normalise,
                "size_factors": size_factors,
                "spike_ins": spike_ins,
            }
            contrasts = [contrast] if isinstance(contrast, str) else list(contrast)
            chosen = plan(
                data,
                design,
                layout,
                Choices(model, cluster_by, clusters, top, reference, contrasts, scaling, running),
            )
            understood = [*describe(design, layout), *chosen.reasons]
        if sets is not None and isinstance(data, Matrix):
            as_gene_sets(
                sets, list(data.values.index), None
            )  # a bad file is refused before the work
    steps = list(chosen.steps)
    for step in steps:  # and so are bad settings
        if step.command in MODELS:
            _model(step)
    if sets is not None and isinstance(data, Matrix):
        steps += [
            Step("enrich", {}, step.folder) for step in chosen.steps[::-1] if step.command in MODELS
        ]
    results, failures, said = _run(steps, data, sets, progress)
    analysis = Analysis(
        chosen.model,
        design._asdict(),
        results,
        failures,
        (*notices, *said),
        methods(steps, results, counts=isinstance(data, Matrix) and scale_of(data) == "counts"),
        tuple(understood),
        tuple(steps),
        tuple(inputs),
        _words(sets, "SETS")[0],
    )
    if out is not None:
        analysis.save(out, force=force)
    return analysis


def _words(source: Any, stand_in: str) -> list[str]:
    paths = [source] if is_path(source) else source if is_paths(source) else [stand_in]
    return [*map(os.fspath, paths)]


def _plan_table(
    data: Any, samples: Any, clinical: Sequence[str], top: int | None, running: dict[str, Any]
) -> tuple[Table, Plan]:
    reading: dict[str, Any] = {"top": top, "clinical": tuple(clinical)}
    table = (
        oz.read_table(data, samples=samples, **reading)
        if is_path(data)
        else as_table(data, samples)
    )
    reason = (
        f"These are {table.total:,} observations of {len(table.factors)} genes or factors, "
        "so a log-linear model finds those that go together."
    )
    return table, Plan("loglinear", [reason], [given(Step("loglinear", reading | running))])


def _model(step: Step) -> Any:
    kind: Any = find_model(step.command)
    others = (*_RUNNING, "top", "clinical")
    settings = {name: value for name, value in step.settings.items() if name not in others}
    if (
        step.command == "csimm"
        and isinstance(sizes := settings.get("clusters"), tuple)
        and len(sizes) == 1
    ):
        settings["clusters"] = sizes[0]
    return kind(**settings)


def _run(
    steps: list[Step], data: Any, sets: Any, progress: bool | None
) -> tuple[dict[str, Any], dict[str, str], list[str]]:
    """A step that fails takes with it only those that it feeds."""
    results, failures, said = dict[str, Any](), dict[str, str](), dict[str, str]()

    def call(step: Step) -> Callable[[], Any]:
        if step.command == "enrich":
            return lambda: oz.enrich(results[step.source], sets)
        if step.command == "screen":
            return lambda: oz.screen(data, **step.settings)
        running = {name: step.settings[name] for name in _RUNNING if name in step.settings}
        source = results[step.source].matrix if step.source else data
        return lambda: _model(step).fit(source, progress=progress, **running)

    for step in steps:
        if step.source and step.source not in results:
            failures[step.folder] = f"It needs the step {step.source}."
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            try:
                results[step.folder] = call(step)()
            except Exception as error:  # whatever it is, the other steps' results must not be lost
                kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
                failures[step.folder] = f"{kind}{error}"
        for text in (str(each.message) for each in caught if each.category is FitWarning):
            # Every step checks the samples, and starts by naming its own input.
            key = text.partition(". ")[2] if text.startswith("Check ") else text
            if key not in said:
                warnings.warn(said.setdefault(key, text), FitWarning, stacklevel=3)
    if not results:
        raise InputError(next(iter(failures.values())))
    return results, failures, list(said.values())
