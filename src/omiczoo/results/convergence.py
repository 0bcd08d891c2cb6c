"""R-hat and effective sample size that do not mistake a stuck chain for a healthy one."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from omiczoo.results.arviz_adapter import import_arviz

MAX_RHAT = 1.05  # above this, a fit has not converged
MIN_ESS = 100
_FEWEST_DRAWS = 4
_STUCK = "The chains are stuck, so more draws will not help. Rely only on what two seeds agree on."


def mixing(draws: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Tabulate rank-normalised split R-hat and bulk ESS for named (chains, draws) arrays.

    A quantity that never moves in any chain has neither, and is marked `constant`: the draws
    cannot tell certainty from a stuck sampler. Chains that each stay at a different value get
    an infinite R-hat and one effective draw each.
    """
    rows = [(name, *_one(np.asarray(values, float))) for name, values in draws.items()]
    return pd.DataFrame(rows, columns=["quantity", "rhat", "ess", "constant"])


def _one(values: np.ndarray) -> tuple[float, float, bool]:
    chains, count = values.shape
    if count < _FEWEST_DRAWS or not np.isfinite(values).all():
        return np.inf, 0.0, False
    if np.ptp(values) == 0:
        return np.nan, np.nan, True
    if not np.ptp(values, axis=1).any():
        return np.inf, float(chains), False
    arviz = import_arviz()
    # ArviZ wants two chains, so a lone chain is compared with itself, half against half.
    compared = values if chains > 1 else values[:, count % 2 :].reshape(2, -1)
    with np.errstate(all="ignore"):
        # Folding about the median makes a balanced indicator constant, hence the second form.
        rhat = np.fmax(*(arviz.rhat(compared, method=method) for method in ("rank", "z_scale")))
        ess = arviz.ess(values, method="bulk")
    return float(np.nan_to_num(rhat, nan=np.inf, posinf=np.inf)), float(ess), False


def verdict(
    table: pd.DataFrame, *, more_draws_help: bool = True
) -> tuple[dict[str, float], list[str]]:
    """Return the metrics `max_rhat` and `min_ess`, and warnings: none if the chains mixed.

    Chains that are known to be stuck would stay so, and are not advised to run for longer.
    """
    moving = table[~table["constant"]]
    if moving.empty:
        problem = "No monitored quantity ever moved, so mixing cannot be judged. Check the data."
        return {"max_rhat": np.nan, "min_ess": np.nan}, [problem]
    worst, thinnest = moving.loc[moving["rhat"].idxmax()], moving.loc[moving["ess"].idxmin()]
    problems = []
    if worst["rhat"] > MAX_RHAT:
        problems.append(
            f"The chains disagree: R-hat is {worst['rhat']:.2f} for {worst['quantity']}, and "
            f"should be under {MAX_RHAT}. "
            + ("Raise warmup and draws." if more_draws_help else _STUCK)
        )
    if thinnest["ess"] < MIN_ESS:
        problems.append(
            f"The draws are too few to trust: {thinnest['quantity']} has an effective sample "
            f"size of {thinnest['ess']:.0f}, and should have {MIN_ESS}."
            + (" Raise draws." if more_draws_help else "" if problems else f" {_STUCK}")
        )
    return {"max_rhat": float(worst["rhat"]), "min_ess": float(thinnest["ess"])}, problems
