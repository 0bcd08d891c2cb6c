"""How a full table was fitted, in plain words."""

from omiczoo.loglinear.full.stratum import FullStratum
from omiczoo.loglinear.stratum import Stratum


def describe(library: FullStratum) -> list[str]:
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


def _tuning(library: Stratum, method: str, max_order: int) -> list[str]:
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


def _posterior(library: FullStratum) -> list[str]:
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
