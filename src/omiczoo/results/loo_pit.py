"""Data and predictions laid out as the pointwise log-likelihood is, for ArviZ's `loo_pit`.

What is left out is a whole gene or locus, but a PIT is of one number. So each row gives one of its
values, chosen at random, which also keeps the PITs independent of each other.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from omiczoo.results.labelled import DRAW, Groups, evenly


def thinned(groups: Groups, draws: int) -> Groups:
    """About that many draws in all, spread along each chain."""
    sizes = groups["posterior"].sizes
    return select_draws(groups, draw=evenly(sizes["draw"], -(-draws // sizes["chain"])))


def select_draws(groups: Groups, **places: np.ndarray | list[int]) -> Groups:
    return {name: group.isel(places, missing_dims="ignore") for name, group in groups.items()}


def paired(
    observed: xr.Dataset,
    log_likelihood: xr.Dataset,
    predict: Callable[[int, int], xr.Dataset],
    generator: np.random.Generator,
) -> dict[str, xr.Dataset]:
    """The groups `observed_data` and `posterior_predictive`, given a (chain, draw)'s prediction."""
    ((name, pointwise),) = log_likelihood.data_vars.items()
    unit = str(pointwise.dims[-1])
    data = observed[name]
    choose = (_one_value if unit in data.dims else _one_cell)(data, pointwise[unit], generator)
    seen = choose(data).astype(float)
    predicted = np.empty(pointwise.shape)
    for chain, draw in np.ndindex(pointwise.shape[:2]):
        predicted[chain, draw] = choose(predict(chain, draw)[name].squeeze(DRAW), drawn=True)
    if (seen % 1 == 0).all():  # ties would make the PIT of whole numbers far from uniform
        seen, predicted = (x + generator.random(x.shape) - 0.5 for x in (seen, predicted))
    return {
        "observed_data": xr.Dataset({name: (unit, seen)}, {unit: pointwise[unit]}),
        "posterior_predictive": pointwise.copy(data=predicted).to_dataset(),
    }


def _one_value(
    data: xr.DataArray, units: xr.DataArray, generator: np.random.Generator
) -> Callable[..., np.ndarray]:
    rows = data.indexes[units.name].get_indexer(units.values)
    present = ~np.isnan(data.values[rows])
    columns = np.argmax(present * generator.random(present.shape), axis=1)
    return lambda matrix, drawn=False: matrix.values[rows, columns]


def _one_cell(
    data: xr.DataArray, units: xr.DataArray, generator: np.random.Generator
) -> Callable[..., np.ndarray]:
    """A table's observations, as the numbers of their cells. Drawn ones come in any order."""

    def cells(counts: xr.DataArray, drawn: bool = False) -> np.ndarray:
        tables = np.atleast_2d(counts.values).astype(int)
        listed = [np.repeat(np.arange(len(table)), table) for table in tables]
        return np.concatenate([generator.permutation(x) if drawn else x for x in listed])

    return cells
