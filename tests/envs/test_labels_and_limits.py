"""Dates and labels are used, default bounds follow the task, and oversized environments are refused."""

import tracemalloc

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from hypothesis import given, settings
from hypothesis import strategies as st

from ito_envs import Diffusion, DiffusionEnv, DiffusionVectorEnv, ErgodicLQEnv, MeanVarianceEnv, solutions
from ito_envs.history import discounted_returns

PRICES = np.exp(np.random.default_rng(0).normal(0, 0.01, (400, 2)).cumsum(axis=0))
MONTHS = pd.date_range("1990-01-31", periods=400, freq="ME")


def dated(index):
    return pd.DataFrame(PRICES, index, ["A", "B"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("index", "rows_per_year"),
    [
        (MONTHS, 12),
        (MONTHS.to_period(), 12),
        (MONTHS.strftime("%Y-%m-%d"), 12),
        (MONTHS.date, 12),
        (pd.period_range("1900Q1", periods=400, freq="Q"), 4),
        (pd.date_range("2020-01-03", periods=400, freq="W-FRI"), 52),
        (pd.bdate_range("2020-01-01", periods=400), 252),
        (pd.bdate_range("2020-01-01", periods=400, tz="Europe/London"), 252),
        (pd.bdate_range("2020-01-01", periods=400, freq="C", weekmask="1111110"), 302),
        (pd.date_range("2020-01-01", periods=400), 365),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_dates_give_the_time_step_and_the_order(index, rows_per_year, order):
    env = MeanVarianceEnv(prices=dated(index)[::order])
    assert env.metadata["dt"] == 1 / rows_per_year
    np.testing.assert_array_equal(env.returns, MeanVarianceEnv(prices=PRICES, dt=1 / rows_per_year).returns)


@pytest.mark.parametrize(
    ("index", "arguments", "message"),
    [
        (MONTHS, {"dt": 1 / 252}, "12 rows a year, but dt="),
        (MONTHS.strftime("%d/%m/%Y"), {}, "not read as dates"),
        (MONTHS[:100].append(pd.bdate_range("1998-05-01", periods=300)), {}, "1 days apart, but up to 31"),
    ],
)
def test_a_mismatch_with_the_dates_is_named(index, arguments, message):
    with pytest.warns(UserWarning, match=message):
        MeanVarianceEnv(prices=dated(index), **arguments)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (MONTHS[:200].repeat(2), "2 rows for 1990-01-31"),
        (MONTHS[:399].insert(5, pd.NaT), "Row 5 of prices has no date"),
        (pd.date_range("2020-01-01", periods=400, freq="h"), "Pass dt"),
    ],
)
def test_dates_that_give_no_time_step_are_refused(index, message):
    with pytest.raises(ValueError, match=message):
        MeanVarianceEnv(prices=dated(index))


def test_another_history_is_matched_to_the_environments_assets():
    env = MeanVarianceEnv(prices=dated(MONTHS))
    swapped = discounted_returns(dated(MONTHS)[["B", "A"]], env.interest_rate, 1 / 12, env.action_labels)
    np.testing.assert_array_equal(swapped, env.returns)


def test_labels_match_returns_with_volatilities():
    env = MeanVarianceEnv(mu=pd.Series({"A": 0.3, "B": 0.05}), sigma=pd.Series({"B": 0.1, "A": 0.4}))
    assert solutions.mean_variance_optimum(env).sharpe == pytest.approx(0.885, abs=1e-3)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.permutations(range(3)), min_size=4, max_size=4), st.sampled_from([["A", "B", "C"], [0, 1, 2]]))
def test_the_order_of_labelled_entries_does_not_matter(orders, names):
    mu, sigma, amounts = [0.1, 0.2, 0.3], [0.4, 0.3, 0.1], [1.0, 2.0, -3.0]
    correlation = [[1, 0.2, 0.5], [0.2, 1, -0.1], [0.5, -0.1, 1]]
    plain = MeanVarianceEnv(mu, sigma, correlation)
    labelled = MeanVarianceEnv(
        pd.Series(mu, names),
        pd.Series(sigma, names).iloc[orders[0]],
        pd.DataFrame(correlation, names, names).iloc[orders[1], orders[2]],
    )
    plain.reset(seed=0), labelled.reset(seed=0)
    assert labelled.step(pd.Series(amounts, names).iloc[orders[3]])[0] == pytest.approx(plain.step(amounts)[0])


def test_labels_match_the_states_and_actions_of_a_linear_system():
    A, B, cost = np.array([[-1.0, 0.3], [0.0, -2.0]]), np.array([[1.0, 0.5], [0.0, 2.0]]), np.diag([1.0, 3.0])
    states, actions = ["x", "v"], ["push", "pull"]
    plain = ErgodicLQEnv(A, B, action_cost=cost)
    labelled = ErgodicLQEnv(
        pd.DataFrame(A, states, states).iloc[:, ::-1],
        pd.DataFrame(B, states, actions).iloc[::-1],
        action_cost=pd.DataFrame(cost, actions, actions).iloc[::-1, ::-1],
    )
    (
        plain.reset(seed=0, options={"state": [1, 2]}),
        labelled.reset(seed=0, options={"state": pd.Series({"v": 2, "x": 1})}),
    )
    np.testing.assert_allclose(np.append(*labelled.step([1, -2])[:2]), np.append(*plain.step([1, -2])[:2]))


@pytest.mark.parametrize("names", [["A", "C"], ["A", "A"], ["A", "B", "C"]])
def test_labels_that_do_not_match_are_named(names):
    with pytest.raises(ValueError, match=r"sigma is labelled .* does not match \['A', 'B'\]"):
        MeanVarianceEnv(mu=pd.Series({"A": 0.3, "B": 0.05}), sigma=pd.Series(0.2, names))


@pytest.mark.parametrize(
    ("env", "bound"),
    [
        (MeanVarianceEnv(), 100),
        (MeanVarianceEnv(initial_wealth=1e4, target=1.4e4), 1e6),
        (MeanVarianceEnv(initial_wealth=0, target=50), 5000),
        (MeanVarianceEnv(initial_wealth=1e4, target=1.4e4, max_action=100), 100),
        (ErgodicLQEnv(), 10),
        (ErgodicLQEnv(initial_state=-300), 3000),
    ],
)
def test_the_default_bound_follows_the_task(env, bound):
    assert (env.action_space.low[0], env.action_space.high[0]) == (-bound, bound)


@pytest.mark.parametrize(
    "make",
    [
        lambda: MeanVarianceEnv(dt=1e-7),
        lambda: MeanVarianceEnv(dt=1e-320),
        lambda: MeanVarianceEnv(horizon=1e9),
        lambda: MeanVarianceEnv(mu=np.full(20_000, 0.1)),
        lambda: MeanVarianceEnv(mu=np.full(200, 0.1), dt=1e-6),
        lambda: ErgodicLQEnv(dt=1e-9),
        lambda: ErgodicLQEnv(initial_state=np.zeros(20_000)),
        lambda: DiffusionEnv(Diffusion(initial_state=0.0, action_size=10**9)),
        lambda: DiffusionEnv(Diffusion(initial_state=0.0, noise_size=10**9)),
        lambda: gym.make("DoubleWell-v0", dimensions=11),
        lambda: gym.make_vec("MeanVariance-v0", 10**8),
        lambda: gym.make_vec("MeanVariance-v0", 10**6),
        lambda: gym.make_vec("DoubleWell-v0", 10**6, dimensions=10),
    ],
)
def test_an_oversized_environment_is_refused_before_it_takes_memory(make):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="the limit is"):
            make()
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_vector_environments_do_not_share_metadata():
    env = ErgodicLQEnv()
    native = [DiffusionVectorEnv(env, autoreset_mode=mode) for mode in AutoresetMode]
    synced = [SyncVectorEnv([ErgodicLQEnv], autoreset_mode=mode) for mode in AutoresetMode]
    for vectors in (native, synced):
        assert [vector.metadata["autoreset_mode"] for vector in vectors] == list(AutoresetMode)
    assert [vector.autoreset_mode for vector in native] == list(AutoresetMode)
    env.metadata["render_modes"].append("mine")
    assert ErgodicLQEnv().metadata["render_modes"] == native[0].metadata["render_modes"] == ["rgb_array"]
