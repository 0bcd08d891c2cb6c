"""The result of Effects."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from omiczoo.core.fit import Fit
from omiczoo.effects import findings
from omiczoo.effects.estimation import Learned, describe, log_counts, statistics
from omiczoo.effects.noise import PRIOR_COUNT, weigh
from omiczoo.inference.effects.posterior import Posterior
from omiczoo.inference.trees import to_host
from omiczoo.io.coerce import as_matrix
from omiczoo.io.data import Matrix
from omiczoo.models.effects.simulate import draw_effects
from omiczoo.preprocessing.scale import Scale
from omiczoo.report.charts import Chart, Drawing, Heatmap, Profiles
from omiczoo.results.labelled import draw_coordinates, labels
from omiczoo.validation.errors import InputError, listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = ("log2_fold_change", "sd", "lfsr", "unshrunk", "unshrunk_se")


def on_log_scale(matrix: Matrix, scale: Scale, depth: np.ndarray) -> pd.DataFrame:
    if scale.kind != "counts" or matrix.scale == "log":
        return scale.apply(matrix).values
    if (matrix.values < 0).any(axis=None):
        raise InputError(
            f"{matrix.source} has negative values, and the fit is of counts. Give counts."
        )
    return pd.DataFrame(log_counts(matrix.values.to_numpy(), depth), *matrix.values.axes)


def testable(logs: np.ndarray, depth: np.ndarray, min_count: float) -> np.ndarray:
    varies = np.fmax.reduce(logs, axis=1) > np.fmin.reduce(logs, axis=1)
    if np.isnan(depth).any():
        return varies
    return varies & (np.nansum((2**logs - PRIOR_COUNT) * 2**depth, axis=1) >= min_count - 1e-6)


@dataclass(frozen=True, eq=False, repr=False)
class EffectsFit(Fit):
    """Each gene's change in each contrast."""

    title: ClassVar[str] = "Effects"

    @property
    def effects(self) -> pd.DataFrame:
        """A row for each gene and contrast, indexed by `id`.

        `log2_fold_change` and `sd` are the posterior's mean and standard deviation. `lfsr`, the
        local false sign rate, is the probability that the change is zero or has the other sign.
        `unshrunk` and `unshrunk_se` rest on the gene's own values.
        """
        estimates = self.groups["estimates"]
        return self._long(labels(estimates, "id"), [estimates[name].values for name in COLUMNS])

    @property
    def sharing(self) -> pd.DataFrame:
        """Of the genes that change in either of two contrasts, the share that do so alike in both.

        Alike is in the same direction, and within twofold in size (Urbut et al. 2019).
        """
        return findings.sharing(self.groups)

    def summary(self) -> pd.DataFrame:
        """For each contrast, how many genes have an `lfsr` under 0.05."""
        return findings.summary(self.groups)

    def profile(self, id: str) -> pd.DataFrame:
        """One gene's posterior `mean` and `sd` in each condition, about its average."""
        logs = self._logs.loc[[self._id(id)]].to_numpy()
        if not testable(logs, self._learned.noise.depth, self.settings.min_count)[0]:
            raise InputError(f"{id!r} has too few reads or values to be tested.")
        with (run := self._run()).scope():
            found = describe(self._learned, logs, run, self._learned.profiles)
        return pd.DataFrame(
            {"mean": found.mean[0], "sd": found.sd[0]},
            labels(self.groups["constant_data"], "condition"),
        )

    def predict(self, data: Any, *, samples: Any = None) -> pd.DataFrame:
        """The `effects` of new genes, measured in the same samples, that can be tested."""
        ids, found = self._describe(data, samples)
        return self._long(ids, found[: len(COLUMNS)])

    def score(self, data: Any, *, samples: Any = None) -> float:
        """The mean log Bayes factor of new genes against no change. Higher is better."""
        return float(self._describe(data, samples)[1].log_density.mean())

    def simulate(self, *, seed: int = 0) -> Matrix:
        """Each gene keeps its abundance, and draws its effects and its noise anew."""
        values, depth = (
            self.predictive(1, seed, prior=False)["expression"].values[0, 0],
            self._learned.noise.depth,
        )
        counts = not np.isnan(depth).any()
        values = np.round(np.maximum(2**values - PRIOR_COUNT, 0) * 2**depth) if counts else values
        sheet = self.groups["constant_data"]["sheet"].to_pandas().rename_axis(columns=None)
        frame = pd.DataFrame(values, *self._logs.axes)
        return Matrix(
            frame,
            sheet.drop(columns="sample", errors="ignore"),
            scale="counts" if counts else "log",
        )

    def predictive(self, draws: int, seed: int, *, prior: bool) -> xr.Dataset:
        from numpyro import handlers

        from omiczoo.models.effects.program import program

        (mixture, noise, columns), logs, run = (
            self._learned[:3],
            self._logs.to_numpy(),
            self._run(seed),
        )
        tested = testable(logs, noise.depth, self.settings.min_count)
        (data, unit), generator = weigh(noise, logs[tested], columns), run.generator()
        kept, drawn = logs[tested] - data.values * unit[:, None], np.tile(logs, (1, draws, 1, 1))
        for draw in range(draws):
            with run.scope():
                if prior:
                    mixture = handlers.seed(program, run.key(draw, 0))(None, **self._shape)
                effects = np.asarray(draw_effects(run.key(draw, 1), mixture, data.stratum))
            sigma = unit * np.sqrt(
                data.prior_squares / generator.chisquare(noise.prior_df[data.stratum])
            )
            subjects = generator.normal(size=(len(unit), columns.subjects.shape[1])) * np.sqrt(
                data.subject_ratio[:, None]
            )
            errors = generator.normal(size=kept.shape) / np.sqrt(data.weights + 1e-12)
            drawn[0, draw, tested] = kept + sigma[:, None] * (
                effects @ columns.tested.T + subjects @ columns.subjects.T + errors
            )
        observed = self.groups["observed_data"]["expression"]
        return observed.expand_dims(draw_coordinates(1, draws)).copy(data=drawn).to_dataset()

    def program_arguments(self) -> dict[str, Any]:
        """The keywords with which `omiczoo.models.effects.program.program` is this fit's model."""
        (_, noise, columns), logs = self._learned[:3], self._logs.to_numpy()
        with (run := self._run()).scope():
            genes = statistics(
                noise, columns, logs[testable(logs, noise.depth, self.settings.min_count)], run
            )
        return {"genes": to_host(genes)} | self._shape

    def findings(self) -> list[str]:
        loci = self._logs.index[:50].str.fullmatch(r"\S+:\d+-\d+").all()
        return [
            *findings.sentences(
                self.groups, self._names, ("locus", "loci") if loci else ("gene", "genes")
            ),
            str(self._scale).replace("counts per million", "normalised counts"),
        ]

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"effects": self.effects, "contrasts": self.summary()}
        if len(tables["contrasts"]) > 1:
            tables["sharing"] = self.sharing
        return {stem: table.reset_index() for stem, table in tables.items()}

    def plots(self) -> dict[str, Callable[..., "Figure"]]:
        from omiczoo.effects import plots

        drawn: dict[str, Callable[..., Figure]] = {
            kind: partial(getattr(plots, kind), self.groups) for kind in ("volcano", "ma")
        }
        if self.groups["estimates"].sizes["contrast"] > 1:
            drawn["sharing"] = partial(plots.sharing, self.groups)
        return drawn | {"gene": partial(plots.gene, self.groups, self._id, self.profile)}

    def _charts(self) -> dict[str, Drawing]:
        called, counts = ("lfsr", findings.CALLED), self.summary()[["up", "down"]]
        points: dict[str, Any] = {"choose": "contrast", "label": "id", "highlight": called}
        note = "Coloured genes have an lfsr under 0.05. Click one to see its samples."
        table = self.effects.reset_index()[["id", "contrast", "log2_fold_change", "lfsr"]]
        table["mean"] = self._logs.mean(axis=1).to_numpy().repeat(len(counts))
        charts: dict[str, Drawing] = {
            "volcano": Chart(
                f"Each gene's change against how sure its direction is. {note}",
                "effects",
                "points",
                "log2_fold_change",
                "lfsr",
                xlabel="log2 fold change",
                ylabel="−log10 lfsr, up to 12",
                yscale="minus_log",
                **points,
            ),
            "ma": Chart(
                f"Each gene's change against its mean level. {note}",
                table,
                "points",
                "mean",
                "log2_fold_change",
                xlabel="mean log2 expression",
                ylabel="log2 fold change",
                **points,
            ),
        }
        if len(counts) > 1:
            caption = (
                "Of the genes that change in either of two contrasts, the share that change alike."
            )
            charts["sharing"] = Heatmap(caption, self.sharing.rename_axis(None), "share")
        return charts

    def _profiles(self) -> Profiles:
        constants, logs = self.groups["constant_data"], self._logs
        sheet = constants["sheet"].to_pandas()
        samples = pd.DataFrame({"x": constants["sample_condition"].values}, logs.columns)
        if len(names := self.settings.condition) == 2 and set(names) <= set(sheet):
            samples = samples.assign(x=sheet[names[1]].to_numpy(), group=sheet[names[0]].to_numpy())
        # Untested genes go last, where a page that is short of room cuts.
        untested = self.groups["estimates"]["lfsr"].isnull().all("contrast").values
        return Profiles(logs.iloc[untested.argsort(kind="stable")], samples, "log2 expression")

    def _gene_lists(self) -> tuple[pd.Index, dict[str, pd.Index]]:
        """For `enrich`: the tested genes, and those that go up and down in each contrast."""
        estimates = self.groups["estimates"].dropna("id", how="all", subset=["lfsr"])
        ids, sure = (
            labels(estimates, "id"),
            estimates["log2_fold_change"] * (estimates["lfsr"] < findings.CALLED),
        )
        ways = {"up": 1, "down": -1}
        return ids, {
            f"{name}, {way}": ids[sign * sure.sel(contrast=name).values > 0]
            for name in labels(estimates, "contrast")
            for way, sign in ways.items()
        }

    @property
    def _learned(self) -> Learned:
        return Learned.stored(self.groups)

    @property
    def _shape(self) -> dict[str, Any]:
        mixture = self._learned.mixture
        sizes = {"learned": len(mixture.covariances), "strata": len(mixture.weights)}
        return {"directions": mixture.directions.copy(), "scales": mixture.scales.copy(), **sizes}

    @property
    def _scale(self) -> Scale:
        return Scale.from_json(self.groups["constant_data"].attrs["scale"])

    @property
    def _logs(self) -> pd.DataFrame:
        observed = self.groups["observed_data"]["expression"]
        return pd.DataFrame(
            observed.values,
            labels(observed, "id"),
            labels(observed, "sample").rename(None),
            copy=False,
        )

    def _id(self, name: str) -> str:
        """A gene goes by its id or its symbol."""
        ids, symbols = self._logs.index, self._symbols
        found = (
            [str(name)]
            if str(name) in ids or symbols is None
            else list(symbols.index[symbols == name])
        )
        if len(found) != 1 or found[0] not in ids:
            raise InputError(f"There is no single gene {name!r}. Use an id such as {ids[0]!r}.")
        return found[0]

    def _long(self, ids: pd.Index, arrays: Any) -> pd.DataFrame:
        names = labels(self.groups["estimates"], "contrast")
        columns = {name: x.flatten() for name, x in zip(COLUMNS, arrays, strict=True)}
        return pd.DataFrame(
            {"contrast": np.tile(names.to_numpy(object), len(ids))} | columns,
            ids.repeat(len(names)).rename("id"),
        )

    def _describe(self, data: Any, samples: Any) -> tuple[pd.Index, Posterior]:
        matrix, names, learned = as_matrix(data, samples), self._logs.columns, self._learned
        if len(absent := names.difference(matrix.values.columns, sort=False)):
            raise InputError(
                f"{matrix.source} lacks the fit's samples {listing(absent)}. Give them, with NA "
                "for values that you do not have."
            )
        logs = on_log_scale(matrix._subset(slice(None), names), self._scale, learned.noise.depth)
        logs = logs[testable(logs.to_numpy(), learned.noise.depth, self.settings.min_count)]
        if logs.empty:
            raise InputError(
                f"No gene of {matrix.source} has enough reads or values. Check the data."
            )
        with (run := self._run()).scope():
            return logs.index, describe(learned, logs.to_numpy(), run)
