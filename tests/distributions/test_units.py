"""The distributions of whole units, against sums over a fine grid of frailties."""

import pickle

import jax
import numpy as np
import pytest
from scipy import special, stats

import jwc
from tests.pinned.laws import Gamma, Weibull, frailty_grid
from tests.pinned.test_sequences import poisson

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
RATE, Y, LENGTHS = RNG.uniform(0.5, 3, (5, 4)), RNG.poisson(1.3, (5, 4)), RNG.gamma(2, 0.3, (5, 4))
OPEN = np.array([0.0, 0.2, 1.0, 3.0, 0.5])
MASK = np.array([[1, 1, 1, 1], [1, 1, 0, 0], [1, 0, 1, 0], [0, 0, 0, 0], [0, 1, 1, 1]], bool)
PRECISIONS = pytest.mark.parametrize(("precision", "tolerance"), [("float64", 2e-5), ("float32", 2e-3)])


def grid(r):
    return frailty_grid({"r": r} if r else {})


def hidden(values):
    return np.where(MASK, values, np.nan)


def panel(rate, shape, r, y=Y, mask=MASK):
    frailty, weights = grid(r)
    pmf = Weibull(shape).fresh(y[..., None], (rate[..., None] * frailty) ** (1 / shape))
    return np.log(np.where(mask[..., None], pmf, 1).prod(axis=-2) @ weights)


def sequence(rate, r=None, age=0.0, stationary=False, y=Y, mask=MASK):
    """Gamma gaps of the shape 3 end at every third tick of a Poisson process, whose phase is carried over."""
    (frailty, weights), phase, found = grid(r), np.arange(3), []
    for rates, counts, seen in zip(rate, y, mask, strict=True):
        speeds = rates[:, None] * frailty * (3 if stationary else 1)
        state = weights[:, None] * (np.ones(3) if stationary else poisson(phase, age * speeds[0][:, None]))
        state /= state.sum()
        for speed, count, is_seen in zip(speeds, counts, seen, strict=True):
            ticks = 3 * np.reshape(count if is_seen else np.arange(150), (-1, 1, 1, 1)) + phase - phase[:, None]
            state = np.einsum("fi,cfij->fj", state, poisson(ticks, speed[:, None, None]))
        found.append(np.log(state.sum()))
    return np.array(found)


def history(gaps, rate, r=None, dropout=None, a=0.8, b=2.5):
    frailty, weights = grid(r)
    speed = gaps.speed(rate[:, None] * frailty)
    whole = np.where(MASK[..., None], speed[:, None] * gaps.pdf(speed[:, None] * LENGTHS[..., None]), 1).prod(axis=1)
    chances = (MASK.sum(axis=1) + (dropout == "mbg")) * bool(dropout)

    def staying(k):
        return np.exp(special.betaln(a, b + k) - special.betaln(a, b))

    alive = (whole * gaps.sf(speed * OPEN[:, None])) @ weights * staying(chances)
    return np.log(alive + whole @ weights * (staying(np.maximum(chances - 1, 0)) - staying(chances)))


@PRECISIONS
def test_a_panel(precision, tolerance):
    with jax.enable_x64(precision == "float64"):
        found = jwc.Panel(jwc.WeibullCount(RATE, 1.5), 2.0).logpmf(hidden(Y), MASK)
    assert found.dtype == precision
    np.testing.assert_allclose(found, panel(RATE, 1.5, 2.0), atol=tolerance)


@pytest.mark.parametrize("r", [0.05, 1.0, 1e4])
def test_a_panel_of_poisson_counts_is_negative_multinomial(x64, r):
    y, rate = np.array([[0, 0, 0], [1, 4, 0], [90, 120, 70]]), np.array([1.0, 2.0, 0.5])
    total = stats.nbinom.logpmf(y.sum(axis=1), r, r / (r + rate.sum()))
    expected = total + stats.multinomial.logpmf(y, y.sum(axis=1), rate / rate.sum())
    np.testing.assert_allclose(jwc.Panel(jwc.Poisson(rate), r).logpmf(y), expected, rtol=1e-6, atol=1e-6)


@slow
def test_each_unit_may_have_its_own_r_and_any_counts(x64):
    r, (zero, limit) = np.array([0.7, 1.0, 2.0, 4.0, 9.0]), (0.2, 2)
    law = jwc.Panel(jwc.Censored(jwc.ZeroInflated(jwc.Poisson(RATE), zero), limit), r)
    expected = []
    for rates, counts, own in zip(RATE, Y, r, strict=True):
        frailty, weights = frailty_grid({"r": own}) if own > 1 else wide_grid(own)
        counts, means = counts[:, None], rates[:, None] * frailty
        pmf = np.where(counts >= limit, stats.poisson.sf(limit - 1, means), stats.poisson.pmf(counts, means))
        expected.append(np.log(((1 - zero) * pmf + zero * (counts == 0)).prod(axis=0) @ weights))
    np.testing.assert_allclose(law.logpmf(np.minimum(Y, limit)), expected, atol=1e-6)


def wide_grid(r):
    frailty = np.exp(np.arange(-60, 5, 0.1))
    return frailty, 0.1 * frailty * stats.gamma.pdf(frailty, r, scale=1 / r)


SEQUENCES = {"fresh": {}, "aged": {"age": 0.7}, "stationary": {"stationary": True}, "frail": {"r": 3.0, "age": 0.7}}


@slow
@pytest.mark.parametrize(
    ("name", "precision", "tolerance"),
    [*((name, "float64", 2e-5) for name in SEQUENCES), ("frail", "float32", 2e-3)],
)
def test_a_sequence_with_holes(name, precision, tolerance):
    mask = np.sort(MASK)[:, ::-1] if name == "frail" else MASK  # a hole at every node of a frailty takes long
    with jax.enable_x64(precision == "float64"):
        found = jwc.WindowSequence(RATE, "gamma", shape=3.0, **SEQUENCES[name]).logpmf(np.where(mask, Y, np.nan), mask)
    assert found.dtype == precision
    np.testing.assert_allclose(found, sequence(RATE, mask=mask, **SEQUENCES[name]), atol=tolerance)


@slow
def test_a_sequences_windows_add_up_to_one_long_window(x64):
    law, first = jwc.WindowSequence(2.0, shape=1.5, time=np.array([0.4, 1.1])), np.arange(4)
    total = law.pmf(np.column_stack([first, 3 - first])).sum()
    assert total == pytest.approx(Weibull(1.5).fresh(3, 2.0 ** (1 / 1.5) * 1.5), rel=2e-5)


@PRECISIONS
@pytest.mark.parametrize("dropout", [None, "bg", "mbg"])
@pytest.mark.parametrize(
    ("gaps", "r"), [("weibull", None), ("weibull", 2.0), ("gamma", None), pytest.param("gamma", 2.0, marks=slow)]
)
def test_a_history(gaps, r, dropout, precision, tolerance):
    leaving = {"dropout": dropout, "a": 0.8, "b": 2.5} if dropout else {}
    with jax.enable_x64(precision == "float64"):
        found = jwc.EventHistory(RATE[:, 0], gaps, r, shape=1.7, **leaving).logpdf(hidden(LENGTHS), OPEN, MASK)
    reference = {"weibull": Weibull, "gamma": Gamma}[gaps](1.7)
    assert found.dtype == precision
    np.testing.assert_allclose(found, history(reference, RATE[:, 0], r, dropout), atol=tolerance / 20)


def test_a_whole_unit_has_one_class(x64):
    shares, shapes = np.array([0.3, 0.7]), np.array([0.8, 2.5])
    law = jwc.Mixture(jwc.EventHistory(RATE[:, :2], r=2.0, shape=shapes), shares)
    in_classes = [history(Weibull(shape), RATE[:, k], 2.0) for k, shape in enumerate(shapes)]
    np.testing.assert_allclose(law.logpdf(hidden(LENGTHS), OPEN, MASK), np.log(shares @ np.exp(in_classes)), atol=1e-7)
    law = jwc.Mixture(jwc.Panel(jwc.WeibullCount(RATE[:, None], shapes[:, None]), None), shares)
    in_classes = [panel(RATE, shape, None) for shape in shapes]
    np.testing.assert_allclose(law.logpmf(hidden(Y), MASK), np.log(shares @ np.exp(in_classes)), atol=1e-7)


@slow
@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (lambda rate: jwc.Panel(jwc.WeibullCount(rate, 1.5), 2.0), lambda *given, **y: panel(*given, 1.5, 2.0, **y)),
        *(
            (
                lambda rate, own=own: jwc.WindowSequence(rate, "gamma", shape=3.0, **own),
                lambda rate, own=own, **y: sequence(rate, **own, **y),
            )
            for own in SEQUENCES.values()
        ),
    ],
    ids=["panel", *SEQUENCES],
)
@pytest.mark.usefixtures("optimised")
def test_draws_of_two_windows_have_their_joint_law(law, reference):
    rate, pairs, size = np.array([2.5, 1.5]), np.indices((4, 3)).reshape(2, -1).T, 5000
    draws = np.asarray(law(rate).sample(jax.random.key(1), size))
    expected = np.exp(reference(np.broadcast_to(rate, pairs.shape), y=pairs, mask=pairs >= 0))
    shares = (draws[:, None] == pairs).all(axis=-1).mean(axis=0)
    assert (abs(shares - expected) < 4 * np.sqrt(expected / size) + 1 / size).all()


@pytest.mark.parametrize("dropout", [None, pytest.param("bg", marks=slow), "mbg"])
def test_draws_of_a_history_have_the_law_of_its_counts(dropout):
    """With Q(k) the chance to stay k times, P(N ≥ n) is that of n renewals times Q(n − 1), or Q(n) for "mbg"."""
    leaving, size, counts = {"dropout": dropout, "a": 0.8, "b": 2.5} if dropout else {}, 40_000, np.arange(1, 6)
    law = jwc.EventHistory(1.2, r=3.0, shape=1.7, **leaving)
    lengths, open_length, mask = map(np.asarray, law.sample(jax.random.key(2), size, time=2.0, max_events=30))
    np.testing.assert_allclose(np.where(mask, lengths, 0).sum(axis=1) + open_length, 2.0, rtol=1e-5)
    frailty, weights = grid(3.0)
    reach = 1 - np.cumsum(Weibull(1.7).fresh(counts[:, None] - 1, 2 * (1.2 * frailty) ** (1 / 1.7)) @ weights)
    if dropout:
        reach *= np.exp(special.betaln(0.8, 2.5 + counts - (dropout == "bg")) - special.betaln(0.8, 2.5))
    assert (abs((mask.sum(axis=1)[:, None] >= counts).mean(axis=0) - reach) < 4 * np.sqrt(reach / size)).all()


def test_impossible_data_and_a_record_that_has_no_room():
    law = jwc.EventHistory(50.0, "exponential")
    assert law.logpdf(np.array([[1.0, -1.0], [1.0, 1.0]]), np.array([1.0, -1.0])).tolist() == [-np.inf, -np.inf]
    assert jwc.Panel(jwc.Poisson(1.0), 2.0).logpmf([[1, -1], [1, 0.5]]).tolist() == [-np.inf, -np.inf]
    with pytest.raises(ValueError, match="max_events=5"):
        law.sample(jax.random.key(0), max_events=5)
    assert np.isnan(jax.jit(lambda key: law.sample(key, max_events=5))(jax.random.key(0)).open_length)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jwc.Panel(jwc.Poisson(1.0), -1.0), "r must be positive"),
        (lambda: jwc.Panel(jwc.Poisson(RATE), np.ones(3)), "do not broadcast"),
        (lambda: jwc.Panel(jwc.Poisson(RATE), 1.0).logpmf(np.ones(3)), "do not broadcast"),
        (lambda: jwc.Panel(jwc.Poisson(1.0), 1.0).logpmf(1), "along its last axis"),
        (lambda: jwc.WindowSequence(1.0), "shape"),
        (lambda: jwc.WindowSequence(1.0, "negbin"), "For a frailty, give r="),
        (lambda: jwc.WindowSequence(1.0, shape=2.0, age=1.0, stationary=True), "no known age"),
        (lambda: jwc.EventHistory(1.0, shape=2.0, dropout="bg"), "both a= and b="),
        (lambda: jwc.EventHistory(1.0, shape=2.0, sigma=1.0), "sigma"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_they_are_pickled(x64):
    histories = jwc.EventHistory(RATE[:, :1], r=2.0, dropout="bg", a=0.8, b=2.5, shape=np.array([1.7, 0.5]))
    law = jwc.Mixture(histories, np.array([1.0, 0.0]))
    found = pickle.loads(pickle.dumps(law)).logpdf(LENGTHS, OPEN, MASK)
    np.testing.assert_allclose(found, history(Weibull(1.7), RATE[:, 0], 2.0, "bg"), atol=1e-7)
    for law in jwc.Panel(jwc.Poisson(RATE), None), jwc.WindowSequence(RATE, "exponential"):
        found = pickle.loads(pickle.dumps(law)).logpmf(Y)
        np.testing.assert_allclose(found, stats.poisson.logpmf(Y, RATE).sum(axis=1), rtol=1e-12)
