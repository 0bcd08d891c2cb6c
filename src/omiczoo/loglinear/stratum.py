"""One library's part of a fit, and the structure that its data support."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Bool
from scipy.special import chdtrc, rel_entr

from omiczoo.inference.loglinear.ordering import find_network
from omiczoo.loglinear.evidence import STRUCTURAL, read_term, weigh_evidence
from omiczoo.loglinear.factors import Factors
from omiczoo.loglinear.settings import LogLinearSettings
from omiczoo.models.loglinear.rows import Codes, Likelihood, Rows, Term, parts
from omiczoo.results.labelled import Groups, stored_table

if TYPE_CHECKING:
    import networkx as nx


@dataclass(frozen=True)
class Stratum:
    """What full and wide tables share. A subclass for each supplies the first five methods."""

    density_name: ClassVar[str]  # of what its sampler records as `lp`

    tables: Factors
    index: int
    groups: Groups
    settings: LogLinearSettings

    def estimates(self) -> tuple[pd.DataFrame, Bool[np.ndarray, "term factor"]]:
        """The fitted terms, and which factors each holds."""
        raise NotImplementedError

    def coefficients(self) -> pd.DataFrame:
        raise NotImplementedError

    def likelihood(self, codes: Codes, generator: np.random.Generator) -> Likelihood:
        raise NotImplementedError

    def simulate(self, generator: np.random.Generator) -> Rows:
        raise NotImplementedError

    def check(self, draws: int, generator: np.random.Generator) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def name(self) -> str:
        return self.tables.libraries[self.index]

    @cached_property
    def rows(self) -> Rows:
        return self.tables.rows(self.index)

    def values(self, group: str, variable: str) -> np.ndarray:
        return self.groups[group][variable].isel(library=self.index, missing_dims="ignore").values

    def records(self, group: str) -> pd.DataFrame:
        rows = stored_table(self.groups[group])
        if self.tables.by:
            rows = rows[rows["library"] == self.name].drop(columns="library")
        return rows.reset_index(drop=True)

    @cached_property
    def _evidence(self) -> dict[str, pd.DataFrame]:
        if "pairs" in self.groups:
            return {name: self.records(name) for name in ("pairs", "interactions")}
        # A result of format 1 has no tests, but it has the table that they need.
        network = find_network(self.rows, np.random.default_rng(0))
        return weigh_evidence(self.tables, self.rows, network, self.settings)

    def pairs(self) -> pd.DataFrame:
        """Every pair that was tested, the best supported first."""
        return self._evidence["pairs"].copy()

    def edges(self) -> pd.DataFrame:
        pairs = self.pairs()
        return pairs[pairs.pop("supported")].reset_index(drop=True)

    @cached_property
    def supported(self) -> list[Term]:
        """The smallest hierarchical model that holds every term that passed its test."""
        position = {name: index for index, name in enumerate(self.tables.factors)}
        edges, larger = self.edges(), self._evidence["interactions"]
        ends = edges.loc[edges["relation"] != STRUCTURAL, ["first", "second"]].to_numpy()
        passed = map(read_term, larger["members"][larger["fdr"] <= self.settings.fdr])
        return parts([*self._uneven(), *((position[a], position[b]) for a, b in ends), *passed])

    def _uneven(self) -> Iterable[Term]:
        """The factors whose levels are clearly not equally likely, with no zero to explain it."""
        tied = set().union(*self.tables.coded(self.settings.structural_zeros))
        for factor in set(range(len(self.rows.levels))) - tied:
            margin = self.rows.margin(factor)
            p = chdtrc(len(margin) - 1, 2 * rel_entr(margin, margin.mean()).sum())
            if p * len(self.rows.levels) <= self.settings.fdr:
                yield (factor,)

    def terms(self) -> pd.DataFrame:
        table, supported = (
            self.estimates()[0],
            {self.tables.label(t): len(t) for t in self.supported},
        )
        listed = set(table["term"])
        if unlisted := [name for name in supported if name not in listed]:
            blank = {
                name: np.zeros(1, kind)[0] if kind.kind in "bf" else ""
                for name, kind in table.dtypes.items()
            }
            more = pd.DataFrame(
                blank | {"term": unlisted, "order": [supported[n] for n in unlisted]}
            )
            table = pd.concat([table, more]).sort_values("order", kind="stable", ignore_index=True)
        return table.assign(supported=table["term"].isin(supported))

    def generators(self) -> list[tuple[str, ...]]:
        inner = {
            part for term in self.supported for part in itertools.combinations(term, len(term) - 1)
        }
        outer = sorted(
            (term for term in self.supported if term not in inner), key=len, reverse=True
        )
        return [*map(self.tables.names, outer)]

    def closure(self) -> list[tuple[str, ...]]:
        return [*map(self.tables.names, self.supported)]

    def graph(self) -> "nx.Graph":
        import networkx as nx

        table, members = self.estimates()
        selected = table["selected"].to_numpy()
        sizes, members = table["estimate"].abs().to_numpy()[selected], members[selected]
        holds, mains = (
            dict(zip(self.tables.factors, members.T, strict=True)),
            members.sum(axis=1) == 1,
        )
        graph = nx.Graph()
        for name in holds:
            graph.add_node(name, weight=float(sizes[holds[name] & mains].sum()))
        for edge in self.edges().to_dict("records"):
            first, second = edge.pop("first"), edge.pop("second")
            weight = float(sizes[holds[first] & holds[second]].max(initial=0))
            graph.add_edges_from([(first, second, edge | {"weight": weight})])
        return graph

    def independences(self, most: int | None = None) -> list[str]:
        """Sentences that between them cover every pair of factors without an edge."""
        import networkx as nx

        if self.settings._order(self.tables) == 1:
            return []  # nothing was tested
        graph, sentences = self.graph(), []
        pieces = [[n for n in graph if n in piece] for piece in nx.connected_components(graph)]
        pieces.sort(key=len)
        for index, piece in enumerate(pieces[:-1]):
            own, rest = (
                and_list(piece, most, "or"),
                and_list(itertools.chain(*pieces[index + 1 :]), most, "or"),
            )
            sentences.append(f"No evidence that {own} depends on {rest}.")
        for piece in pieces:
            # The factors with the fewest neighbours make the shortest and strongest statements.
            waiting = dict.fromkeys(sorted(piece, key=graph.degree))
            for factor in list(waiting):
                del waiting[factor]
                if apart := [n for n in piece if n in waiting and n not in graph[factor]]:
                    given = and_list(n for n in piece if n in graph[factor])
                    sentences.append(
                        f"No evidence that {factor} depends on {and_list(apart, most, 'or')}, "
                        f"given {given}."
                    )
        return sentences


def and_list(names: Iterable[str], most: int | None = None, last: str = "and") -> str:
    words = list(names)
    if most is not None and len(words) > most + 1:
        words[most:] = [f"{len(words) - most:,} more"]
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
