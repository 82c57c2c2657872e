import jax.monitoring
import numpy as np
import pytest

from ito_lab.reproduce.plan import Plan
from ito_lab.reproduce.runs import new_agent, path_and_seed, portfolio_run, trajectory_run

SHORT = {"table1": 252 * 128, "table2": 252 * 128, "table3": None, "figure1": 2000}


def arguments_of(experiment, cell=(0.3, 0.2), **request):
    return Plan.checked(experiment, **request).runs(1, [cell])[0].arguments


@pytest.fixture
def compilations():
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("experiment", SHORT)
def test_a_process_compiles_for_its_first_run_only(experiment, compilations):
    plan = Plan.checked(experiment, steps=SHORT[experiment])
    first, *others = plan.runs(2, [(0.3, 0.2), (-0.5, 0.4)] if plan.protocol.table else [])
    jax.clear_caches()
    compilations.clear()
    results = [plan.function(first.arguments)]
    assert compilations  # so the listener does hear them
    compilations.clear()
    results += [plan.function(run.arguments) for run in others]
    assert compilations == []
    assert len({result.get("mean", result.get("regret")) for result in results}) == len(results)


def test_paths_are_twenty_years_of_the_cells_market():
    paths = np.array([path_and_seed(0, run, 0.3, 0.4)[0] for run in range(100)])
    assert paths.shape == (100, 5041)
    growth = (paths[:, 1:] / paths[:, :-1]).ravel()

    def errors_from(mu):
        return abs(growth.mean() - np.exp(mu / 252)) / (growth.std() / np.sqrt(growth.size))

    assert errors_from(0.3) < 4 < errors_from(0.3 + 0.4**2 / 2)  # the second forgets Ito's term
    assert abs(np.log(growth).std() * 252**0.5 / 0.4 - 1) < 4 / np.sqrt(2 * growth.size)


def test_no_two_runs_cells_or_seeds_share_their_noise():
    keys = [(0, 0, 0.3, 0.2), (0, 1, 0.3, 0.2), (1, 0, 0.3, 0.2), (0, 0, -0.3, 0.2), (0, 0, 0.3, 0.4)]
    paths, seeds = zip(*(path_and_seed(*key) for key in keys), strict=True)
    correlations = np.corrcoef(np.diff(np.log(paths)))[np.triu_indices(len(keys), 1)]
    assert abs(correlations).max() < 4 / np.sqrt(5040)
    assert len(set(seeds)) == len(keys)


def test_the_protocols_have_the_papers_budgets_and_unbounded_actions():
    assert [Plan.checked(name).steps for name in SHORT] == [20_000 * 128 * 252] * 2 + [20 * 252, 10**8]
    offline, online = (new_agent(arguments_of(name)).env.unwrapped for name in ("table2", "table3"))
    assert np.array_equal(offline.returns, online.returns)
    assert [env.metadata["history"]["windows"] for env in (offline, online)] == ["random", "sequential"]
    assert not online.action_space.is_bounded("above")


def test_the_reported_wealth_is_the_agents_on_fresh_prices_and_the_plug_in_sees_its_path():
    arguments = arguments_of("table3", settings={"initial_multiplier": 3.0})
    result, agent = portfolio_run(arguments), new_agent(arguments).learn(5040)
    returns = agent.env.unwrapped.returns[:, 0]
    slope = returns.mean() / (returns**2).mean()
    multiplier = 1 + 0.4 / (1 - (1 - slope * returns.mean()) ** 252)
    at_zero, at_one = agent.mean_action([[0.0, 0.0], [0.0, 1.0]])[:, 0]

    rng, learned, plug_in = np.random.default_rng(1), np.ones(20_000), np.ones(20_000)
    for _ in range(252):
        fresh = np.expm1((0.3 - 0.02 - 0.2**2 / 2) / 252 + 0.2 / 252**0.5 * rng.standard_normal(20_000))
        learned += (at_zero + (at_one - at_zero) * learned) * fresh
        plug_in -= slope * (plug_in - multiplier) * fresh

    def errors(samples, value):
        return abs(samples.mean() - value) / (samples.std() / np.sqrt(samples.size))

    assert errors(learned, result["mean"]) < 4 < errors(learned, result["plug_in"]["mean"])
    assert errors((learned - result["mean"]) ** 2, result["variance"]) < 4
    assert errors(plug_in, result["plug_in"]["mean"]) < 4
    assert result["sharpe"] == pytest.approx((result["mean"] - 1) / result["variance"] ** 0.5)
    assert result["steps"] == 5040


def test_a_diverging_run_restarts_with_a_smaller_step_unless_the_user_chose_it():
    far_off = arguments_of("table3", (0.0, 0.4), settings={"initial_multiplier": 20.0})
    assert portfolio_run({**far_off, "restarts": 0})["diverged"]
    result = portfolio_run(far_off)
    assert not result["diverged"]

    step = 0.1 / 4 ** result["restarts"]
    chosen = arguments_of("table3", (0.0, 0.4), settings={"initial_multiplier": 20.0, "learning_rate": step})
    assert chosen["restarts"] == 0
    assert portfolio_run(chosen) == {**result, "restarts": 0}


def test_a_trajectory_keeps_its_last_point_and_a_diverged_one_is_a_result():
    [run] = Plan.checked("figure1", steps=300_001).runs(1)
    result, agent = trajectory_run(run.arguments), new_agent(run.arguments).learn(300_001)
    assert result["steps"][-1] == 300_001
    assert len(result["steps"]) == len(result["phi_3"]) < len(agent.history["steps"])
    assert result["phi_2"][-1] == agent.mean_action([0.0]).item()
    assert trajectory_run({**run.arguments, "settings": {"learning_rate": 100.0}}) == {"diverged": True}
