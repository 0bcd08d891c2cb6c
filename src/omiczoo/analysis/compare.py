"""Rank fits of the same data."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from omiczoo.core.fit import Fit
from omiczoo.results.arviz_adapter import leave_one_out
from omiczoo.validation.arguments import check_choice
from omiczoo.validation.errors import FitWarning, InputError, listing

_CRITERIA = ("bic", "loo", "heldout")


def compare(
    fits: Mapping[str, Fit] | Sequence[Fit],
    *,
    by: str | None = None,
    data: Any = None,
    samples: Any = None,
) -> pd.DataFrame:
    """Rank fits, the best first. `difference` is how far each falls behind the best.

    Args:
        fits: fits by name, or a list of them.
        by: "bic" (lower is better), "loo" (the leave-one-out log predictive density of sampled
            fits) or "heldout" (the mean log-likelihood of `data`). By default "heldout" if there
            are `data`, else "loo" if every fit is sampled, else "bic".
        data: rows that none of the fits has seen.
        samples: the sample sheet of `data`, if it has none.
    """
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits))
    if len(named) < 2 or not all(isinstance(fit, Fit) for fit in named.values()):
        raise InputError("compare needs two or more fits, in a list or a dictionary.")
    if by is None:
        sampled = all(fit._sampled for fit in named.values())
        by = "heldout" if data is not None else "loo" if sampled else "bic"
    check_choice("by", by, _CRITERIA)
    if (by == "heldout") != (data is not None):
        raise InputError("by='heldout' needs data, and no other criterion takes any.")
    _check_comparable(named)

    if by == "heldout":
        rows = [{"heldout": fit.score(data, samples=samples)} for fit in named.values()]
    else:
        rows = [(_bic if by == "bic" else _loo)(name, fit) for name, fit in named.items()]
    table = pd.DataFrame(rows, index=pd.Index(list(named), name="fit"))
    table["converged"] = [fit.converged for fit in named.values()]
    table = table.sort_values(by, ascending=by == "bic", kind="stable")
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    table.insert(2, "difference", (table[by] - table[by].iloc[0]).abs())
    if by == "loo":
        pointwise = table.pop("pointwise")
        spread = [np.std(values - pointwise.iloc[0]) * np.sqrt(values.size) for values in pointwise]
        table.insert(3, "difference_se", spread)
    if not table["converged"].all():
        warnings.warn(
            f"The ranking may be wrong: {listing(table.index[~table['converged']])} did not "
            "converge. See each fit's warnings.",
            FitWarning,
            stacklevel=2,
        )
    return table


def _check_comparable(fits: Mapping[Any, Fit]) -> None:
    (first, reference), *others = fits.items()
    kind, values = reference._likelihood_basis()
    for name, fit in others:
        its_kind, its_values = fit._likelihood_basis()
        if its_kind != kind:
            raise InputError(
                f"These likelihoods are not comparable: fit {first!r} models {kind}, and fit "
                f"{name!r} models {its_kind}. Compare fits that model the same thing."
            )
        same_shape = values.shape == its_values.shape
        if not (same_shape and np.allclose(values, its_values, 1e-6, 0, equal_nan=True)):
            raise InputError(
                f"These likelihoods are not comparable: fits {first!r} and {name!r} were made "
                "from different data. Fit each model to the same rows and samples."
            )


def _bic(name: Any, fit: Fit) -> dict[str, Any]:
    if fit.metrics.get("bic") is None:
        raise InputError(f"Fit {name!r} has no BIC. Compare by='heldout', with new data.")
    return {key: fit.metrics[key] for key in ("bic", "log_likelihood", "parameters")}


def _loo(name: Any, fit: Fit) -> dict[str, Any]:
    loo = leave_one_out(fit.to_arviz()) if fit._sampled else None
    if loo is None:
        raise InputError(
            f"Fit {name!r} has no pointwise log-likelihood over draws, which LOO needs. Use a "
            "sampled fit, such as fit.posterior(), or compare by='heldout' with new data."
        )
    pointwise, pareto_k = loo
    if unreliable := int(np.sum(pareto_k > 0.7)):
        warnings.warn(
            f"LOO is unreliable for {unreliable} observations of fit {name!r} (Pareto k above "
            "0.7). Compare by='heldout', with new data.",
            FitWarning,
            stacklevel=2,
        )
    return {"loo": pointwise.sum(), "unreliable": unreliable, "pointwise": pointwise}
