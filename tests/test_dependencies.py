"""Faults of the libraries that we stand on, which `pyproject.toml` must keep out."""

import jax
import numpy as np
import pytest


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("rows", [16_385, 32_769, 100_000])
def test_jax_sums_the_squares_of_a_product_correctly(rows, dtype, x64):
    """JAX 0.10.2 fuses these steps wrongly on a CPU, and says nothing."""
    rng = np.random.default_rng(0)
    m, x = rng.normal(size=(3, 3)).astype(dtype), rng.normal(size=(rows, 3)).astype(dtype)

    def lengths(m, x):
        return ((m @ x.T) ** 2).sum(0)

    np.testing.assert_allclose(jax.jit(lengths)(m, x), lengths(m, x), rtol=1e-3, atol=1e-4)
