"""The interpolator, on functions that are known in closed form."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jwc._programs.interpolation import curves_through, traced_curves

pytestmark = pytest.mark.usefixtures("x64")

ROWS, LO, HI = 8192, -40.0, 2.0
_RNG = np.random.default_rng(0)
KIND = _RNG.integers(0, 2, ROWS)
LOCATION = np.concatenate([[LO, -8.0, HI], _RNG.uniform(LO, -8, 1021), _RNG.uniform(-8, HI, ROWS - 1024)])
SMOOTH, SHARP, ROUGH = 1.0, 4.0, 3000.0


def known(kind, location, frequency, xp=np):
    """A value and its slope. Kind 1 has a ripple, which starts at an edge between cells."""
    size, angle = kind * (location > -4), frequency * location
    ripple, ripple_slope = size * xp.sin(angle), size * frequency * xp.cos(angle)
    return (kind + 1) * location - xp.exp(location) + ripple, kind + 1 - xp.exp(location) + ripple_slope


def assert_known(got, frequency, kind=KIND, location=LOCATION):
    """To the interpolator's own limits for a value and for a derivative."""
    for part, exact, limit in zip(got, known(kind, location, frequency), (2e-9, 3e-7), strict=True):
        assert_allclose(part, exact, rtol=limit, atol=limit, equal_nan=False)


def on_host(frequency, lo=(LO, LO), hi=(HI, HI), most_cells=1000):
    def sample(kind, location):
        return np.stack(known(kind[:, None], location, frequency))

    return curves_through(sample, np.array(lo), np.array(hi), 2, most_cells)


@pytest.mark.parametrize(("frequency", "density"), [(SMOOTH, 1), (SHARP, 3), (3 * SHARP, 9)])
def test_cells_are_as_narrow_as_their_kind_needs(frequency, density):
    curves = on_host(frequency)
    assert_array_equal(curves.grid.density, [1, density])
    assert_known(curves.read(KIND, LOCATION), frequency)


def test_cells_are_wider_below_the_knee():
    assert_array_equal(on_host(SMOOTH, lo=(-39.9, -7.9), hi=(-8.1, -0.1)).grid.stop, [4, 4 + 8])


def test_jax_reads_the_hosts_curves():
    curves = jax.tree.map(jnp.asarray, on_host(SHARP))
    got = np.array(jax.jit(type(curves).read)(curves, np.append(KIND, 0), np.append(LOCATION, 9.0)))
    assert_known(got[:, :-1], SHARP)
    assert np.isnan(got[:, -1]).all()


def test_only_the_cells_that_are_too_rough_are_nan():
    got = np.array(on_host(ROUGH).read(KIND, LOCATION))
    lost = np.isnan(got[0])
    assert_array_equal(lost, (KIND == 1) & (LOCATION > -4))
    assert np.isnan(got[1, lost]).all()
    assert_known(got[:, ~lost], ROUGH, KIND[~lost], LOCATION[~lost])


def test_a_row_outside_its_kinds_range_is_nan():
    location = np.array([-60, 3.5, -np.inf, np.inf, np.nan])
    for kind in (0, 1):
        assert np.isnan(on_host(SMOOTH).read(np.full(5, kind), location)).all()
    unused = on_host(SMOOTH, lo=(np.inf, LO), hi=(-np.inf, HI))
    assert_array_equal(np.isnan(unused.read(KIND, LOCATION)), [KIND == 0] * 2)


def test_too_many_cells_give_no_curves():
    assert on_host(SMOOTH, most_cells=20) is None


@cache
def _program():
    def run(count, location, frequency):
        def evaluate(count, location, used):
            # The last result is constant, so its curve tells how many points were computed.
            parts = (*known(count, location, frequency, jnp), used + jnp.zeros_like(location))
            return [jnp.where(jnp.arange(ROWS) < used, part, jnp.nan) for part in parts]

        return traced_curves(evaluate, count, location)

    return jax.jit(run)


def traced(frequency, kind=KIND, location=LOCATION):
    *parts, used = jax.device_get(_program()(kind.astype(float), location, frequency))
    return parts, used[0]


def test_traced_curves_take_more_nodes_for_a_sharper_function():
    (smooth, few), (sharp, more) = traced(SHARP), traced(3 * SHARP)
    assert_known(smooth, SHARP)
    assert_known(sharp, 3 * SHARP)
    assert 2 * few < more < ROWS / 2


@pytest.mark.parametrize(
    ("frequency", "kind", "location"),
    [(ROUGH, 1, 0.5), (SMOOTH, 200, 0.5), (SMOOTH, 1, 300.0), (SMOOTH, 1, np.nan)],
    ids=["too rough", "a large count", "too wide a range", "a missing location"],
)
def test_traced_rows_are_computed_directly_where_curves_will_not_do(frequency, kind, location):
    kind, location = np.append(KIND[:-1], kind), np.append(LOCATION[:-1], location)
    parts, used = traced(frequency, kind, location)
    assert used == ROWS
    assert_allclose(parts, known(kind, location, frequency), rtol=1e-11, atol=1e-11)
