"""A fit in plain words."""

import math

import pandas as pd

from omiczoo.loglinear.evidence import CO_OCCUR, EXCLUDE, STRUCTURAL, is_presence
from omiczoo.loglinear.full_library import FullLibrary
from omiczoo.loglinear.library import Library, and_list
from omiczoo.loglinear.prepare import many
from omiczoo.models.loglinear.rows import MISSING

_GENERATORS = 12
_INDEPENDENCES = 3
_STRONGEST = 4
_NAMES = 5
_NEAR = 3  # a pair that fell short is worth naming up to this multiple of the error rate


def findings(library: Library) -> list[str]:
    sentences = _full(library) if isinstance(library, FullLibrary) else _wide(library)
    if by := library.tables.by:
        sentences[0] = f"Where {by} is {library.name!r}: {sentences[0]}"
    if library.settings._order(library.tables) == 1:
        return [*sentences, "The model has only main effects, so no edge was tested."]
    return sentences + _edges(library) + _near_misses(library) + _structure(library)


def _full(library: FullLibrary) -> list[str]:
    counts, possible, method = library.counts, library.tables.possible, library.settings.method
    empty, impossible = (counts[possible] == 0).sum(), (~possible).sum()
    sentences = [
        f"{counts.sum():,} observations in {len(counts):,} cells, {empty:,} of them empty"
        + (f" and another {impossible:,} impossible." if impossible else ".")
    ]
    if "search" in library.groups:
        sentences += _tuning(library, method, library.settings._order(library.tables))
    elif method != "bayes":
        sentences += _posterior(library)
    return sentences + [f"The method {method} keeps every term."] * (method in ("bayes", "l2"))


def _wide(library: Library) -> list[str]:
    rows = library.rows
    incomplete = rows.counts[(rows.codes == MISSING).any(axis=0)].sum()
    sentences = [
        f"{rows.total:,} observations of {len(rows.levels):,} factors, which make "
        f"{many(math.prod(rows.levels))} cells."
        + (f" All are used, with the {incomplete:,} that lack some factor." if incomplete else ""),
        "This was fitted as a wide table, without building its cells: each factor is modelled "
        "given those before it in a learned order, and fitted.tsv lists the observed cells.",
    ]
    if not library.records("search")["order_settled"].all():
        sentences.append(
            "The search for that order reached its limit of work, so there may be a better one."
        )
    if "latent" in library.groups:
        likely = (library.pairs()["inclusion"] > 0.5).sum()
        sentences.append(
            f"Inclusion is over 1/2 for {_counted(likely, 'pair')}. These probabilities rest on a "
            "pseudo-likelihood, and so are approximate."
        )
    return sentences


def _tuning(library: Library, method: str, max_order: int) -> list[str]:
    steps = library.records("search")
    chosen = steps[steps["chosen"]].iloc[0]
    choice = f"λ = {chosen['penalty']:.3g}"
    if "relaxed_penalty" in chosen:
        choice += f", relaxed to {chosen['relaxed_penalty']:.3g}"
    if steps["cv_score"].isna().all():
        return [f"The penalty is fixed at {choice}."]
    if method == "level-l1":
        choice = f"terms of order up to {chosen['max_order']} and {choice}"
    sentences = [
        f"Cross-validation chose {choice}, with a log-likelihood of {chosen['cv_score']:.4f} for "
        "each held-out observation."
    ]
    if (tried := steps["max_order"].max()) < max_order:
        sentences.append(f"The search stopped at order {tried}, which did no better.")
    return sentences


def _posterior(library: FullLibrary) -> list[str]:
    best = library.models(1).iloc[0]
    if best["draws"] < 20 or best["probability"] < 0.02:
        model = "No one model stands out, so rely on the inclusion probabilities."
    else:
        without = f", without {best['without']}" if best["without"] else ""
        model = f"The most probable model ({best['probability']:.1%}) is {best['generators']}"
        model += f"{without}."
    sentences = [model]
    if fixed := library.estimates()[0]["inclusion"].isin([0, 1]).sum():
        sentences.append(
            f"{fixed:,} {'term was' if fixed == 1 else 'terms were'} in every draw or in none, "
            "and such an indicator has no R-hat or effective sample size."
        )
    return sentences


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _edges(library: Library) -> list[str]:
    edges, rate = library.edges(), f"a false discovery rate of {100 * library.settings.fdr:.3g}%"
    edges = edges[edges["relation"] != STRUCTURAL]
    if edges.empty:
        return [f"The data support no edge at {rate}. That does not prove the factors independent."]
    top = edges.nlargest(_STRONGEST, "strength")
    return [
        f"The data support {_counted(len(edges), 'edge')} at {rate}"
        + (". The strongest: " if len(top) < len(edges) else ": ")
        + "; ".join(_relation(library, edge) for _, edge in top.iterrows())
        + "."
    ]


def _relation(library: Library, pair: pd.Series) -> str:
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


def _near_misses(library: Library) -> list[str]:
    pairs = library.pairs()
    near = pairs[~pairs["supported"] & (pairs["fdr"] <= _NEAR * library.settings.fdr)].head(3)
    named = [f"{pair.first} with {pair.second} ({pair.fdr:.1%})" for pair in near.itertuples()]
    return [
        f"Short of the evidence, with the rate that each would need: {and_list(named)}."
    ] * bool(named)


def _structure(library: Library) -> list[str]:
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


def model_text(library: Library) -> str:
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
