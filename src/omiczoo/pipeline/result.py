"""What `analyse` returns."""

import json
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from omiczoo import __version__
from omiczoo.core.fit import Fit
from omiczoo.io.atomic import finish_replacing, replacing
from omiczoo.io.write import write_tsv
from omiczoo.pipeline.methods import selection
from omiczoo.pipeline.plan import Step
from omiczoo.report.page import Section, card, page
from omiczoo.results.folder import REPORT, SUMMARY, check_destination

_FDR = 0.05
_FOLDERS = re.compile(r"screen|(enrich-)?(effects|mixl|mbasic|csimm|loglinear)")


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The results of every step of `analyse`.

    Attributes:
        model: the command of the model that was chosen, or "effects" if nothing was clustered.
        design: the sheet's columns, by role.
        results: each step's own result, by the name of its folder.
        failures: why a step has no result, by the same name.
        warnings: each reason for care, from all steps.
        methods: a paragraph for a paper.
    """

    model: str
    design: Mapping[str, Any]
    results: Mapping[str, Any]
    failures: Mapping[str, str]
    warnings: tuple[str, ...]
    methods: str
    _understood: tuple[str, ...]
    _steps: tuple[Step, ...]
    _inputs: tuple[str, ...]  # the words of a command that name the data
    _sets: str

    @property
    def fit(self) -> Any:
        """The chosen model's fit, or None if that step failed."""
        return self.results.get(self.model)

    @property
    def effects(self) -> Any:
        """The fit of `Effects`, or None."""
        return self.results.get("effects")

    @property
    def converged(self) -> bool:
        """Whether every step ran, and every fit converged."""
        return not self.failures and all(
            getattr(x, "converged", True) for x in self.results.values()
        )

    def commands(self, out: str | os.PathLike[str] = "omiczoo-analyse") -> list[str]:
        """The plain commands that would repeat each step."""
        return [step.line(self._inputs, os.fspath(out), self._sets) for step in self._steps]

    def findings(self) -> list[str]:
        """What was understood, and what each step found."""
        return [text for section in self._sections(whole=False) for text in section.findings]

    def _sections(self, *, whole: bool) -> list[Section]:
        sections, said = (
            [Section("Design", self._understood, self.warnings, self.converged)],
            set[str](),
        )
        for name, result in self.results.items():
            if isinstance(result, Fit):
                section = result._section(result._written_tables()) if whole else result._brief()
                title = (
                    "Changes"
                    if name == "effects"
                    else "Genes that go together"
                    if name == "loglinear"
                    else "Clusters"
                )
                section = section._replace(
                    title=f"{title} ({section.title})" if name != "effects" else title
                )
            elif isinstance(result, pd.DataFrame):
                section = _enrichment_section(result, name.removeprefix("enrich-"))
            else:
                step = next(each for each in self._steps if each.folder == name)
                section = Section("Genes to cluster", [selection(step, result)])
            # Each fit describes the scale and draws the samples, and once is enough.
            findings = [
                text
                for text in section.findings
                if text not in said and not (said and text.startswith("The values were"))
            ]
            charts = {
                key: chart
                for key, chart in section.charts.items()
                if not (said and key in ("samples", "depth", "factor", "median"))
            }
            said |= set(findings) if isinstance(result, Fit) else set()
            sections.append(
                section._replace(findings=findings, charts=charts, warnings=(), folder=f"{name}/")
            )
        stopped = [f"The step {name} has no result. {why}" for name, why in self.failures.items()]
        return sections + [Section("Steps without a result", stopped)] * bool(stopped)

    def report(self, out: str | os.PathLike[str] = "omiczoo-analyse") -> str:
        """The text of `report.html`, whose commands write to `out`."""
        return page(
            "Analysis",
            self._sections(whole=True),
            commands=self.commands(out),
            methods=self.methods,
        )

    def save(
        self, path: str | os.PathLike[str], *, force: bool = False, report: bool = True
    ) -> None:
        """Write `summary.json` and `report.html`, with each step's own folder beneath."""
        folder = Path(path).expanduser()
        check_destination(folder, force=force)
        for name, result in self.results.items():
            if isinstance(result, pd.DataFrame):
                with replacing(folder / name) as staging:
                    write_tsv(result, staging / "enrichment.tsv")
            else:
                result.save(
                    folder / name,
                    force=True,
                    **{"report": False} if isinstance(result, Fit) else {},
                )
        for name in set(_earlier_steps(folder)) - set(self.results):
            shutil.rmtree(folder / name, ignore_errors=True)  # it would pass for this run's
        summary = {
            "model": self.model,
            "form": getattr(self.fit, "form", None),
            "version": __version__,
            "design": dict(self.design),
            "converged": self.converged,
            "warnings": list(self.warnings),
            "findings": self.findings(),
            "steps": list(self.results),
            "failures": dict(self.failures),
            "commands": self.commands(path),
            "methods": self.methods,
        }
        finish_replacing(folder)
        with replacing(folder, outdated=[REPORT]) as staging:
            (staging / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
            if report:
                (staging / REPORT).write_text(self.report(path), encoding="utf-8")

    def __repr__(self) -> str:
        parts = [(each.title, *each.findings) for each in self._sections(whole=False)]
        return "\n".join(
            ["\n  ".join(part) for part in parts] + [f"Warning: {w}" for w in self.warnings]
        )

    def _repr_html_(self) -> str:
        return card(Section("", self.findings(), self.warnings), "Analysis.")


def _earlier_steps(folder: Path) -> Iterator[str]:
    with suppress(OSError, ValueError, KeyError, TypeError):
        yield from filter(
            _FOLDERS.fullmatch, json.loads((folder / SUMMARY).read_text("utf-8"))["steps"]
        )


def _enrichment_section(table: pd.DataFrame, source: str) -> Section:
    what = "the genes that go up or down" if source == "effects" else "the clusters"
    best = table[table["fdr"] <= _FDR].drop_duplicates("cluster")
    findings = [
        f"{'' if source == 'effects' else 'Cluster '}{row.cluster}: "
        f"{_set_name(row)} ({row.overlap} of its {row.cluster_size} "
        f"genes, FDR {row.fdr:.1g})."
        for row in best.head(5).itertuples()
    ]
    first = (
        f"A gene set is over-represented in {len(best)} of the {table['cluster'].nunique()} "
        f"{'lists' if source == 'effects' else 'clusters'}, at an FDR of 5%."
    )
    columns = ["cluster", "set", "description", "overlap", "cluster_size", "fold", "fdr"]
    shown = table.assign(genes=table["genes"].where(table["p"] <= _FDR, ""))
    return Section(
        f"Gene sets among {what}",
        [first, *findings],
        summary=best[columns],
        tables={"enrichment": shown},
    )


def _set_name(row: Any) -> str:
    """A GMT file fills the description with a link or "na" where it has none."""
    blank = re.fullmatch(r"(?i)na|n/a|none|https?://\S+|", row.description)
    return row.set if blank else f"{row.set} {row.description}"
