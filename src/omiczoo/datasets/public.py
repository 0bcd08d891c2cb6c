"""A public data set for each model, made ready to fit from its authors' own files."""

import gzip
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

import omiczoo as oz
from omiczoo.core.simulation import write_input
from omiczoo.datasets import sources
from omiczoo.datasets.download import Source, fetch
from omiczoo.io.atomic import replacing
from omiczoo.io.coerce import as_matrix
from omiczoo.io.formats.r import read_r_frames
from omiczoo.io.write import write_tsv
from omiczoo.results.folder import check_destination
from omiczoo.validation.arguments import check_choice


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Dataset:
    """What `dataset` returns. `model.fit(data)` is the analysis that suits it.

    Attributes:
        data: a Matrix or a Table, ready to fit.
        unscreened: the Matrix from which those genes were chosen, if they were.
        gene_sets: known groups of genes by name, if the source has any.
        credit: who made the data. Please cite them.
        licence: that of the repository from which the files come.
    """

    description: str
    data: Any
    model: Any
    credit: str
    licence: str
    unscreened: Any = None
    gene_sets: Mapping[str, list[str]] | None = None

    def __repr__(self) -> str:
        return f"{self.description}\nCredit: {self.credit}\nLicence: {self.licence}"

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the files that the model's command reads, `README.txt`, and any `sets.gmt`.

        Where genes were chosen, `unscreened.tsv` has them all.
        """
        folder = Path(path).expanduser()
        check_destination(folder, force=force)
        with replacing(folder) as staging:
            write_input(self.data, self.model.name, staging)
            (staging / "README.txt").write_text(f"{self}\n", encoding="utf-8")
            if self.unscreened is not None:
                every = self.unscreened.values.rename_axis("id").reset_index()
                write_tsv(every, staging / "unscreened.tsv")
            if self.gene_sets:
                lines = ("\t".join([name, "", *genes]) for name, genes in self.gene_sets.items())
                (staging / "sets.gmt").write_text("\n".join(lines) + "\n", encoding="utf-8")


def dataset(name: str) -> Dataset:
    """Return a public data set. Its files are downloaded once, verified and cached.

    Args:
        name: "tcell" for MIX_L, "tcseq_atac" for MBASIC, "staph" for CSIMM, or "laml" for a
            log-linear model. The first two need the extra `r`.
    """
    check_choice("name", name, _BUILDERS)
    return _BUILDERS[name]()


def _r_frame(source: Source) -> pd.DataFrame:
    (frame,) = read_r_frames(fetch(source)).values()
    return frame


def _tcell() -> Dataset:
    notes = _r_frame(sources.TCELL_SHEET)
    sheet = pd.DataFrame(
        {
            "treatment": notes["Condition"].astype(str).replace("Initiation", "ctr"),
            "hour": notes["Timepoint"],
            "donor": notes["Replicates"],
        }
    ).rename_axis("sample")
    counts = replace(as_matrix(_r_frame(sources.TCELL_COUNTS), sheet), source="tcell")
    return Dataset(
        description="Human T cells from four donors, activated (act) or not (ctr), over 72 hours. "
        "RNA-seq, as log2 CPM of the 1,000 genes that change most surely.",
        data=oz.screen(counts, condition=["treatment", "hour"], block="donor", top=1000).matrix,
        unscreened=counts,
        model=oz.MixL(
            level="treatment", time="hour", block="donor", shared_time=0, cluster_by="pattern"
        ),
        credit="Rade et al. 2023, GEO series GSE197067, from the ICArus package.",
        licence="MIT",
    )


def _tcseq_atac() -> Dataset:
    counts, notes = _r_frame(sources.TCSEQ_COUNTS), _r_frame(sources.TCSEQ_SHEET)
    loci = _r_frame(sources.TCSEQ_LOCI).set_index("id").loc[counts.index]
    times = notes["timepoint"].astype(str)
    sheet = pd.DataFrame({"condition": times, "replicate": times.groupby(times).cumcount() + 1})
    sheet.index = pd.Index(times + "_" + sheet["replicate"].astype(str), name="sample")
    values = counts[notes["sampleid"].astype(str)].set_axis(sheet.index, axis=1)
    values.index = [f"{chrom}:{start}-{end}" for chrom, start, end in loci.to_numpy()]
    return Dataset(
        description="ATAC-seq read counts at 2,751 loci, at six times with two replicates.",
        data=replace(as_matrix(values, sheet), source="tcseq_atac"),
        model=oz.MBASIC(family="negbin", cluster_by="pattern"),
        credit="The example data of the Bioconductor package TCseq.",
        licence="GPL 2 or later",
    )


def _staph() -> Dataset:
    with gzip.open(fetch(sources.STAPH)) as file:
        parts = json.load(file)
    values, notes, genes, targets = (
        pd.DataFrame(json.loads(parts[key])) for key in ("X", "sample_table", "gene_table", "trn")
    )
    sheet = pd.DataFrame({"context": notes["project"]}).rename_axis("sample")
    names = genes[["gene_name", "product"]].reindex(values.index)
    every = as_matrix(oz.Matrix(values, sheet, annotation=names, scale="log", source="staph"))
    kept = oz.screen(every, test="none", top=1050, centre=True).matrix
    regulons = targets.dropna(subset=["regulator", "gene_id"]).groupby("regulator")["gene_id"]
    return Dataset(
        description="Staphylococcus aureus in 108 RNA-seq samples from eight projects, which are "
        "the contexts. The 1,050 most variable genes, centred, with known regulons.",
        data=replace(kept, annotation=names.loc[kept.values.index], _screened=None),
        unscreened=every,
        gene_sets={str(regulator): sorted(set(ids)) for regulator, ids in regulons},
        model=oz.CSIMM(context="context", cluster_by="pattern"),
        credit="Poudel et al. 2020, with regulons from RegPrecise, from the pymodulon package.",
        licence="MIT",
    )


def _laml() -> Dataset:
    return Dataset(
        description="Acute myeloid leukaemia: which of the 25 most mutated genes each patient has "
        "a mutation in.",
        data=oz.read_table(fetch(sources.LAML), top=25),
        model=oz.LogLinear(),
        credit="The Cancer Genome Atlas Research Network 2013, from the maftools package.",
        licence="MIT",
    )


_BUILDERS: dict[str, Callable[[], Dataset]] = {
    "tcell": _tcell,
    "tcseq_atac": _tcseq_atac,
    "staph": _staph,
    "laml": _laml,
}
