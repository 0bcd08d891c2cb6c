"""What `exon_coupling` returns."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from omiczoo.io.atomic import finish_replacing, replacing
from omiczoo.io.write import write_tsv
from omiczoo.report.charts import Chart
from omiczoo.results.folder import REPORT, check_destination


@dataclass(frozen=True, eq=False, repr=False)
class Coupling:
    """Which exons are spliced together, over all genes.

    Attributes:
        pairs: every pair of a gene's alternative exons, the best supported first.
        exons: each alternative exon's `reads`, and the share of them that have it.
        differences: with conditions, a row for each exon's inclusion and each pair's coupling.
        fdr: the false discovery rate of the findings.
        warnings: each reason for care.
    """

    pairs: pd.DataFrame
    exons: pd.DataFrame
    differences: pd.DataFrame | None
    fdr: float
    warnings: tuple[str, ...]

    def findings(self) -> list[str]:
        """What was found, in a few plain sentences."""
        return [*self._coupled(), *self._differing()]

    def _coupled(self) -> Iterator[str]:
        found = self.pairs[self.pairs["fdr"] <= self.fdr]
        yield (
            f"{self.exons['gene'].nunique():,} genes have {len(self.exons):,} alternative exons "
            f"with enough reads. Of their {len(self.pairs):,} pairs, {len(found):,} in "
            f"{found['gene'].nunique():,} genes are coupled, at a false discovery rate of "
            f"{100 * self.fdr:.3g}% over all genes."
        )
        if len(found):
            distant = found[~found["adjacent"]]
            yield f"In {len(distant):,} of those, a usual exon lies between the two."
            for pair in (
                (distant if len(distant) else found).drop_duplicates("gene").head(3).itertuples()
            ):
                verb = (
                    "go together" if pair.relation == "co-occur" else "tend to exclude each other"
                )
                yield f"In {pair.name or pair.gene}, {pair.first} and {pair.second} {verb}."

    def _differing(self) -> Iterator[str]:
        if self.differences is None:
            return
        for kind, units in (("inclusion", "exons"), ("coupling", "pairs")):
            tested = self.differences[self.differences["kind"] == kind].dropna(subset="p")
            found = tested[tested["fdr"] <= self.fdr]
            names = ", ".join(found["name"].replace("", None).fillna(found["gene"]).unique()[:3])
            yield (
                f"The {kind} of {len(found):,} of {len(tested):,} {units} differs between "
                "conditions by more than replicates do"
                + (f", most clearly in {names}." if names else ".")
            )

    def tables(self) -> dict[str, pd.DataFrame]:
        """The folder's TSV files, by stem."""
        tables = {"pairs": self.pairs, "exons": self.exons}
        return tables if self.differences is None else tables | {"differences": self.differences}

    def report(self) -> str:
        """The text of `report.html`."""
        from omiczoo.report.page import Section, page

        # The page searches by `id`, and shows a `symbol` beside it.
        tables = {
            stem: t.rename(columns={"gene": "id", "name": "symbol"})
            for stem, t in self.tables().items()
        }
        volcano = Chart(
            "Each pair's log odds ratio, cut at ±8, against its evidence. Click one for its gene.",
            tables["pairs"].assign(log_odds_ratio=self.pairs["log_odds_ratio"].clip(-8, 8))[
                ["id", "log_odds_ratio", "p", "fdr"]
            ],
            "points",
            "log_odds_ratio",
            "p",
            label="id",
            highlight=("fdr", self.fdr),
            xlabel="log odds ratio",
            ylabel="−log10 p, up to 12",
            yscale="minus_log",
        )
        section = Section(
            "Exons", self.findings(), self.warnings, tables=tables, charts={"pairs": volcano}
        )
        return page("Coupled exons", [section])

    def save(
        self, path: str | os.PathLike[str], *, force: bool = False, report: bool = True
    ) -> None:
        """Write the tables and `report.html`, whole or not at all."""
        folder = Path(path).expanduser()
        check_destination(folder, force=force)
        finish_replacing(folder)
        with replacing(folder, outdated=["differences.tsv", REPORT]) as staging:
            for stem, table in self.tables().items():
                write_tsv(table, staging / f"{stem}.tsv")
            if report:
                (staging / REPORT).write_text(self.report(), encoding="utf-8")

    def __repr__(self) -> str:
        return "\n".join(self.findings())
