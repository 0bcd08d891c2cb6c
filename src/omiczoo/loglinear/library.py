"""One library's part of a fit, and the structure that can be read from it."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from omiczoo.loglinear.tables import Tables
from omiczoo.loglinear.zeros import Zeros
from omiczoo.models.loglinear import hierarchy
from omiczoo.results.labelled import Groups, stored_table

if TYPE_CHECKING:
    import networkx as nx

_NAMED_GAPS = 12


@dataclass(frozen=True)
class Library:
    tables: Tables
    index: int
    groups: Groups
    zeros: Zeros

    @property
    def name(self) -> str:
        return self.tables.libraries[self.index]

    @property
    def counts(self) -> np.ndarray:
        return self.tables.counts[self.index]

    def values(self, group: str, variable: str) -> np.ndarray:
        return self.groups[group][variable].isel(library=self.index, missing_dims="ignore").values

    def records(self, group: str) -> pd.DataFrame:
        rows = stored_table(self.groups[group])
        if self.tables.by:
            rows = rows[rows["library"] == self.name].drop(columns="library")
        return rows.reset_index(drop=True)

    def terms(self) -> pd.DataFrame:
        names = ["term", "order", "estimate", "inclusion", "lower", "upper", "selected"]
        stored = self.groups["estimates"]
        return pd.DataFrame({n: self.values("estimates", n) for n in names if n in stored})

    def draws(self) -> Float[np.ndarray, "chain draw coefficient"]:
        # The layout sets the order of summation, which must not change when a fit is loaded.
        return np.ascontiguousarray(self.values(self._coefficient_group, "coefficient"))

    def coefficients(self) -> pd.DataFrame:
        names = self.values(self._coefficient_group, "contrast")
        return pd.DataFrame({"contrast": names, "estimate": self.draws().mean(axis=(0, 1))})

    @property
    def _coefficient_group(self) -> str:
        return "latent" if "latent" in self.groups else "posterior"

    @cached_property
    def selected(self) -> np.ndarray:
        """The codes of the selected terms."""
        return self.values("estimates", "code")[self.values("estimates", "selected")]

    def generators(self) -> list[tuple[str, ...]]:
        codes = hierarchy.generators(self.selected, len(self.tables.levels))
        return [self.tables.members(code) for code in codes]

    def closure(self) -> list[tuple[str, ...]]:
        codes = np.flatnonzero(hierarchy.closure(self.selected, len(self.tables.levels)))
        return [
            self.tables.members(c) for c in codes[np.lexsort((-codes, np.bitwise_count(codes)))]
        ]

    def graph(self) -> "nx.Graph":
        import networkx as nx

        factors, selected = self.tables.factors, self.values("estimates", "selected")
        sizes = np.abs(self.values("estimates", "estimate")[selected])
        bits = {name: 1 << (len(factors) - 1 - index) for index, name in enumerate(factors)}
        graph = nx.Graph()
        for name, bit in bits.items():
            graph.add_node(name, weight=float(sizes[self.selected == bit].sum()))
        for first, second in itertools.combinations(factors, 2):
            pair = bits[first] | bits[second]
            if (holds := self.selected & pair == pair).any():
                graph.add_edge(first, second, weight=float(sizes[holds].max()))
        # Factors that cannot take some levels together depend on each other, whatever the terms.
        for zero in self.zeros:
            for first, second in itertools.combinations(dict(zero), 2):
                if not graph.has_edge(first, second):
                    graph.add_edge(first, second, weight=0.0)
        return graph

    def independences(self) -> list[str]:
        """Sentences that between them cover every pair of factors without an edge."""
        import networkx as nx

        graph, sentences = self.graph(), []
        parts = [[n for n in graph if n in part] for part in nx.connected_components(graph)]
        parts.sort(key=len)
        for index, part in enumerate(parts[:-1]):
            verb = "is" if len(part) == 1 else "are jointly"
            rest = and_list(itertools.chain(*parts[index + 1 :]))
            sentences.append(f"{and_list(part)} {verb} independent of {rest}.")
        for part in parts:
            # The factors with the fewest neighbours make the shortest and strongest statements.
            waiting = sorted(part, key=graph.degree)
            while waiting:
                factor = waiting.pop(0)
                if apart := [n for n in part if n in waiting and n not in graph[factor]]:
                    given = and_list(n for n in part if n in graph[factor])
                    sentences.append(
                        f"{factor} is independent of {and_list(apart)}, given {given}."
                    )
        return sentences

    def models(self, most: int) -> pd.DataFrame:
        included, codes = self.values("latent", "included"), self.values("estimates", "code")
        packed = np.packbits(included.reshape(-1, len(codes)), axis=1)
        models, visits = np.unique(packed, axis=0, return_counts=True)
        rows = []
        for index in np.argsort(-visits, kind="stable")[:most]:
            held = codes[np.unpackbits(models[index], count=len(codes)).astype(bool)]
            rows.append((*self._write(held), len(held), visits[index] / len(packed), visits[index]))
        return pd.DataFrame(
            rows, columns=["generators", "without", "terms", "probability", "draws"]
        )

    def _write(self, held: np.ndarray) -> tuple[str, str]:
        """A model's generators, and the terms of its closure that it lacks."""
        factors, codes = len(self.tables.levels), self.values("estimates", "code")
        generators = " + ".join(map(self.tables.name, hierarchy.generators(held, factors)))
        gaps = codes[hierarchy.closure(held, factors)[codes] & ~np.isin(codes, held)]
        without = and_list(map(self.tables.name, gaps), _NAMED_GAPS)
        return generators or "(no terms)", without


def and_list(names: Iterable[str], most: int | None = None) -> str:
    words = list(names)
    if most is not None and len(words) > most:
        words[most:] = [f"{len(words) - most:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
