"""A fit in plain words."""

import pandas as pd

from omiczoo.loglinear.cohort import burden_finding
from omiczoo.loglinear.evidence import CO_OCCUR, EXCLUDE, STRUCTURAL, is_presence
from omiczoo.loglinear.stratum import Stratum, and_list

_GENERATORS = 12
_INDEPENDENCES = 3
_STRONGEST = 4
_NAMES = 5
_NEAR = 3  # a pair that fell short is worth naming up to this multiple of the error rate


def findings(library: Stratum, sentences: list[str]) -> list[str]:
    """What the tests support, and then the form's own `sentences`."""
    if library.settings._order(library.tables) == 1:
        found = ["The model has only main effects, so no edge was tested."]
    else:
        found = _edges(library) + _near_misses(library) + _burden(library) + _structure(library)
    if by := library.tables.by:
        found[0] = f"Where {by} is {library.name!r}: {found[0]}"
    return found + sentences


def _burden(library: Stratum) -> list[str]:
    if "burden" not in library.groups:
        return []
    return burden_finding(library.records("burden").iloc[0], sampled=library.settings._samples)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _edges(library: Stratum) -> list[str]:
    edges, rate = library.edges(), f"a false discovery rate of {100 * library.settings.fdr:.3g}%"
    edges = edges[edges["relation"] != STRUCTURAL]
    if edges.empty:
        return [f"The data support no edge at {rate}. That does not prove the factors independent."]
    top = edges.nlargest(_STRONGEST, "strength")
    return [
        f"The data support {counted(len(edges), 'edge')} at {rate}"
        + (". The strongest: " if len(top) < len(edges) else ": ")
        + "; ".join(_relation(library, edge) for _, edge in top.iterrows())
        + "."
    ]


def _relation(library: Stratum, pair: pd.Series) -> str:
    verb = {CO_OCCUR: "co-occur", EXCLUDE: "tend to exclude each other"}.get(pair["relation"])
    if verb is None:
        return f"{pair['first']} and {pair['second']} depend on each other"
    first, second = (
        pair[end]
        if is_presence(library.tables.levels[pair[end]])
        else f"{pair[end]}={pair[f'{end}_level']}"
        for end in ("first", "second")
    )
    given = pair["given"] if len(pair["given"]) <= 40 else "their neighbours"
    return f"{first} and {second} {verb}" + (f" (given {given})" if given else "")


def _near_misses(library: Stratum) -> list[str]:
    pairs = library.pairs()
    near = pairs[~pairs["supported"] & (pairs["fdr"] <= _NEAR * library.settings.fdr)].head(3)
    named = [f"{pair.first} with {pair.second} ({pair.fdr:.1%})" for pair in near.itertuples()]
    return [
        f"Short of the evidence, with the rate that each would need: {and_list(named)}."
    ] * bool(named)


def _structure(library: Stratum) -> list[str]:
    if not (generators := [":".join(each) for each in library.generators() if len(each) > 1]):
        return []
    more = len(generators) - _GENERATORS
    model = f"The supported interactions are {' + '.join(generators[:_GENERATORS])}"
    independences = library.independences(_NAMES)
    if len(independences) > _INDEPENDENCES:
        independences = [
            "Between other pairs there is no evidence of direct dependence, which does not prove "
            "that there is none. model.txt has the details."
        ]
    elif not independences:
        independences = ["Every pair of factors has an edge."]
    return [model + (f" and {more:,} more." if more > 0 else "."), *independences]


def model_text(library: Stratum) -> str:
    """The supported model in full."""
    title = [f"{library.tables.by} = {library.name}", ""] if library.tables.by else []
    generators = [f"  {':'.join(generator)}" for generator in library.generators()]
    independences = [f"  {sentence}" for sentence in library.independences()]
    lines = [
        "Generators",
        *(generators or ["  none"]),
        "",
        "Independences that the data do not refute",
    ]
    return "\n".join([*title, *lines, *(independences or ["  none"]), ""])
