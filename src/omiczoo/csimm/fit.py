"""A fitted CSIMM."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.cluster.hierarchy import fcluster
from scipy.spatial.distance import squareform

from omiczoo.core.fit import Fit
from omiczoo.csimm import findings, pairs, partition, standing, treeview
from omiczoo.csimm.draws import Draws
from omiczoo.csimm.scoring import Scorer
from omiczoo.csimm.storage import pooled
from omiczoo.execution.resources import check_memory
from omiczoo.inference import dendrogram
from omiczoo.io.coerce import as_matrix
from omiczoo.io.data import Matrix
from omiczoo.preprocessing.scale import Scale
from omiczoo.report.charts import (
    Chart,
    Drawing,
    Heatmap,
    Profiles,
    cluster_profiles,
    trace_chart,
)
from omiczoo.results.labelled import (
    draw_coordinates,
    labels,
)
from omiczoo.validation.arguments import whole_number
from omiczoo.validation.errors import InputError, listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CHANGE_CONTEXTS = 8  # for the table of every pair of contexts


@dataclass(frozen=True, eq=False, repr=False)
class CSIMMFit(Fit):
    """Draws of the global and local clusters, with a tree and one clustering that sum them up."""

    title: ClassVar[str] = "CSIMM"
    _draws_class: ClassVar[type[Draws]]

    @property
    def assignments(self) -> pd.DataFrame:
        """Each gene's `cluster` (0 for a singleton), and the `probability` that a partner is in it.

        A partner is a random other gene of the same global cluster, in a random draw.
        """
        columns = {name: self._estimate(name).copy() for name in ("cluster", "probability")}
        return pd.DataFrame(columns, self._ids)

    @property
    def contexts(self) -> list[str]:
        return self._draws.layout.contexts

    @property
    def tree(self) -> np.ndarray:
        """The average-linkage tree on 1 − similarity, as a SciPy linkage matrix."""
        return self._estimate("tree").copy()

    def ppp(
        self, context: str | None = None, *, genes: Iterable[str] | None = None
    ) -> pd.DataFrame:
        """Posterior pairwise probabilities: of one global cluster, or one local one in `context`.

        `genes` limits the rows and columns to those ids.
        """
        drawn = pooled(self.groups, "global_label") if context is None else self._local(context)
        chosen = self._positions(genes)
        return self._square(partial(pairs.shared, pairs.compact(drawn[:, chosen])), chosen)

    def similarity(self, *, genes: Iterable[str] | None = None) -> pd.DataFrame:
        """The pair score that builds the tree, from −1 to 1.

        It is 0.9 × the concordance of two genes' cluster profiles, plus 0.1 × the mean of
        their local PPPs. In a pattern fit, the first is the mean of two correlations, of their
        modules' patterns and of their own, and the PPP is the global one. `genes` limits the
        rows and columns to those ids.
        """
        chosen = self._positions(genes)
        whole = self._draws.similarity(self._estimate("polar_profile"))
        return self._square(whole.among(chosen), chosen)

    def cut(self, clusters: int | None = None, *, height: float | None = None) -> pd.DataFrame:
        """Cut the tree into that many `clusters`, or at a `height`. Laid out like `assignments`."""
        if (clusters is None) == (height is None):
            raise InputError("Give either a number of clusters or a height, and not both.")
        if height is not None:
            if not 0 <= height <= 2:
                raise InputError(f"height is 1 − similarity, from 0 to 2, not {height!r}.")
            clustering = partition.numbered(fcluster(self.tree, height, "distance"))
        elif (count := whole_number("clusters", clusters)) <= len(self._ids):
            clustering = partition.numbered(dendrogram.cut(self.tree, count), singletons=False)
        else:
            raise InputError(f"{len(self._ids)} genes cannot make {count} clusters. Ask for fewer.")
        confidence = partition.confidence(clustering, pooled(self.groups, "global_label"))
        return pd.DataFrame({"cluster": clustering, "probability": confidence}, self._ids)

    def partner_change(self, first: str, second: str) -> pd.Series:
        """How far each gene's partners differ between two contexts: 0 not at all, 1 wholly."""
        change = pairs.partner_change(self._local(first), self._local(second))
        return pd.Series(change, self._ids, name=f"{first} vs {second}")

    def apart(self) -> pd.DataFrame:
        """Clusters × contexts: the probability that a cluster stands apart from the others there.

        It stands apart where it has a local cluster mostly to itself.
        """
        table = partition.apartness(self._estimate("cluster"), pooled(self.groups, "local_label"))
        return pd.DataFrame(table, pd.RangeIndex(1, len(table) + 1, name="cluster"), self.contexts)

    def distances(self) -> pd.DataFrame:
        """How far each cluster lies from the other genes in each context, the farthest first.

        `distance` is in standard deviations of the genes. `p` compares it with the same cluster's
        in random sets of as many conditions, and `fdr` allows for the number of contexts.
        """
        return self._distances.copy()

    @cached_property
    def _distances(self) -> pd.DataFrame:
        return standing.distances(self._draws.shown(), self._estimate("cluster"))

    def summary(self) -> pd.DataFrame:
        """Each cluster's size, mean confidence and surest members, and where it stands apart."""
        ranked = self.assignments.sort_values("probability", ascending=False, kind="stable")
        table = (
            ranked.reset_index()
            .groupby("cluster")
            .agg(
                genes=("id", "size"),
                probability=("probability", "mean"),
                examples=("id", lambda ids: ", ".join(map(str, ids.iloc[:5]))),
            )
        )
        if len(self.contexts) > 1:
            passed = self.distances().query("fdr <= 0.05").groupby("cluster")["context"]
            table["apart_in"] = passed.agg(", ".join).reindex(table.index, fill_value="")
        return table

    def predict(self, data: Any, *, samples: Any = None) -> pd.DataFrame:
        """Place new genes, measured in the fitted samples. Cluster 0 is a pattern not yet seen."""
        matrix = as_matrix(data, samples)
        probabilities = self._new_genes(matrix)[1]
        columns = {"cluster": probabilities.argmax(1), "probability": probabilities.max(1)}
        return pd.DataFrame(columns, matrix.values.index.rename("id"))

    def score(self, data: Any, *, samples: Any = None) -> float:
        return float(self._new_genes(as_matrix(data, samples))[0].mean())

    def simulate(self, *, seed: int = 0) -> Matrix:
        """New values for the same genes, from the clusters of one random draw."""
        layout = self._draws.layout
        values = self._replicate(self._run(seed).generator())
        frame = pd.DataFrame(values, self._ids, pd.Index(layout.samples, name="sample"))
        sheet = pd.DataFrame(
            dict.fromkeys(self.settings.condition or ["condition"], layout.condition), frame.columns
        )
        if self.settings.context is not None:
            sheet[self.settings.context] = layout.context
        sheet = sheet.drop(columns="sample", errors="ignore")
        return Matrix(frame, sheet, source="the simulated data", scale="log")

    def program_arguments(self) -> dict[str, Any]:
        """The data, as keywords for `program` or `pattern_program` of `models.csimm.program`."""
        raise NotImplementedError

    @cached_property
    def _draws(self) -> Draws:
        return self._draws_class(self.settings, self.groups)

    def _replicate(
        self, generator: np.random.Generator, *, prior: bool = False, reseat: bool = False
    ) -> np.ndarray:
        values = self._draws.replicate(generator, prior=prior, reseat=reseat)
        return np.where(np.isnan(self._draws.values), np.nan, values)

    @property
    def _scale(self) -> Scale:
        return Scale.from_json(self.groups["observed_data"].attrs.get("scale"))

    @property
    def _ids(self) -> pd.Index:
        return labels(self.groups["observed_data"], "id")

    def _estimate(self, name: str) -> np.ndarray:
        return self.groups["estimates"][name].values

    def _local(self, context: str) -> pairs.Labels:
        if str(context) not in self.contexts:
            raise InputError(f"There is no context {context!r}, only {listing(self.contexts, 20)}.")
        return pooled(self.groups, "local_label")[:, self.contexts.index(str(context))]

    def _positions(self, genes: Iterable[str] | None) -> np.ndarray:
        if genes is None:
            return np.arange(len(self._ids))
        wanted = pd.Index([genes] if isinstance(genes, str) else list(map(str, genes)))
        positions = self._ids.astype(str).get_indexer(wanted)
        if (positions < 0).any():
            raise InputError(
                f"The fit has no gene {listing(wanted[positions < 0])}. Check the ids."
            )
        if not len(positions):
            raise InputError("genes is empty. Give some ids, or leave it out for all.")
        return positions

    def _square(self, score: pairs.Rows, chosen: np.ndarray) -> pd.DataFrame:
        check_memory(12 * len(chosen) ** 2, what=f"A matrix of {len(chosen):,} genes")
        matrix = squareform(pairs.condensed(score, len(chosen), self._run()))
        np.fill_diagonal(matrix, 1)
        return pd.DataFrame(matrix, self._ids[chosen], self._ids[chosen], copy=False)

    def _new_genes(self, matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
        scorer = Scorer(self._draws, self._run(self.seed))
        values = self._draws.layout.select(self._scale.apply(matrix))
        return scorer.new_genes(values, self._estimate("cluster"))

    def predictive(self, draws: int, seed: int, *, prior: bool) -> xr.Dataset:
        generator, observed = self._run(seed).generator(), self.groups["observed_data"]
        values = np.array(
            [[self._replicate(generator, prior=prior, reseat=True) for _ in range(draws)]]
        )
        dimensions = ("chain", "draw", "id", "sample")
        coordinates = draw_coordinates(1, draws) | dict(observed.coords)
        return xr.Dataset({"expression": (dimensions, values)}, coordinates)

    def _pointwise(self) -> xr.Dataset | None:
        return self.groups.get("log_likelihood")

    def findings(self) -> list[str]:
        overview, *others = findings.describe(self._draws)
        return [overview, *self._largest(), *others, str(self._scale)]

    def _largest(self) -> Iterator[str]:
        genes, summary = self.assignments, self.summary().drop(index=0, errors="ignore")
        for cluster, row in summary.nlargest(3, "genes").iterrows():
            surest = genes[genes["cluster"] == cluster].nlargest(3, "probability").index
            where = f" It stands apart in {row['apart_in']}." if row.get("apart_in") else ""
            yield (
                f"Cluster {cluster} has {row['genes']:,} "
                f"genes, such as {', '.join(self._names(surest))}.{where}"
            )

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"assignments": self.assignments, "clusters": self.summary()}
        if len(self.contexts) > 1:
            tables["apart"] = self.apart().rename(columns={"cluster": "cluster (context)"})
            tables["distances"] = self.distances().set_index("cluster")
        if self.settings.learn_contexts:
            samples = pd.Index(self._draws.layout.samples, name="sample")
            tables["contexts"] = pd.DataFrame({"context": self._draws.layout.context}, samples)
        if 1 < len(self.contexts) <= _MOST_CHANGE_CONTEXTS:
            changes = [self.partner_change(*pair) for pair in combinations(self.contexts, 2)]
            tables["partner_change"] = pd.concat(changes, axis=1)
        return {stem: table.reset_index() for stem, table in tables.items()}

    def _files(self) -> dict[str, str]:
        layout = self._draws.layout
        values = pd.DataFrame(self._draws.values, self._ids, layout.samples).iloc[
            :, layout.display_order
        ]
        cdt = treeview.cdt(self.tree, values, self._estimate("cluster"))
        return {"tree.cdt": cdt, "tree.gtr": treeview.gtr(self.tree)}

    def _charts(self) -> dict[str, Drawing]:
        shown, clusters, quantity = (
            self._draws.shown(),
            self.assignments["cluster"],
            self._draws.quantity,
        )
        context, condition = (shown.columns.get_level_values(at).astype(str) for at in (0, 1))
        names = context + ": " + condition if len(self.contexts) > 1 else condition
        means = (
            shown.set_axis(names, axis=1)
            .groupby(clusters.to_numpy())
            .mean()
            .rename_axis(index="cluster", columns=None)
        )
        table = cluster_profiles(
            shown, clusters, pd.DataFrame({"condition": names, "context": context})
        )
        centre = float(np.nanmean(means))
        charts: dict[str, Drawing] = {
            "clusters": Heatmap(
                "Each cluster's mean. Click a row for its genes.", means.head(200), quantity, centre
            ),
            "profiles": Chart(
                "A cluster's median, with a band that holds the middle half of its genes.",
                table,
                "lines",
                "condition",
                "median",
                "context",
                interval=("lower", "upper"),
                xlabel="",
                ylabel=quantity,
                choose="cluster",
            ),
        }
        if len(self.contexts) > 1 and clusters.any():
            distances = self.distances().pivot(
                index="cluster", columns="context", values="distance"
            )
            caption = "How far each cluster lies from the other genes, in each context."
            charts["distances"] = Heatmap(caption, distances.head(200), "standard deviations")
        if "sample_stats" in self.groups:
            charts["trace"] = trace_chart(
                self.groups["sample_stats"]["lp"].values, "log joint density"
            )
        return charts

    def _profiles(self) -> Profiles:
        layout = self._draws.layout
        values = pd.DataFrame(self._draws.values, self._ids, layout.samples)
        samples = pd.DataFrame({"x": layout.condition, "group": layout.context}, layout.samples)
        if samples.groupby("x")["group"].nunique().max() > 1:
            samples["x"] = samples["group"] + ": " + samples["x"]
        return Profiles(
            values.iloc[:, layout.display_order],
            samples.iloc[layout.display_order],
            "log expression",
        )

    def _diagnostics(self) -> dict[str, pd.DataFrame]:
        headings = {"Mixing": "mixing", "Agreement on pairs of genes": "agreement"}
        return {
            text: self.groups[name].to_dataframe()
            for text, name in headings.items()
            if name in self.groups
        }

    def plots(self) -> dict[str, Callable[..., "Figure"]]:
        from omiczoo.csimm import plots

        drawn: list[Any] = [plots.heatmap, plots.profiles, plots.ppp]
        drawn += [plots.trace] if "sample_stats" in self.groups else []
        if len(self.contexts) > 1 and self._estimate("cluster").any():
            drawn.insert(1, plots.apart)
        return {plot.__name__: partial(plot, self._draws) for plot in drawn}
