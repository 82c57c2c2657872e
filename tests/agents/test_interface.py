"""What callers, Gymnasium, Stable-Baselines3 and JAX may rely on."""

from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.wrappers import TransformAction

from agent_problems import DT, KINDS, QUIET_EMV, TARGET, Recorder, flat, market, new_agent, system

pytestmark = pytest.mark.filterwarnings(QUIET_EMV)


@pytest.mark.parametrize("kind", KINDS)
def test_sb3_evaluates_the_agent_as_a_plain_loop_does(kind):
    evaluation = pytest.importorskip("stable_baselines3.common.evaluation")
    from stable_baselines3.common.monitor import Monitor

    agent, env = new_agent(kind).learn(120), Recorder(KINDS[kind][1]())
    mean, _ = evaluation.evaluate_policy(agent, Monitor(env), n_eval_episodes=2)
    assert mean == pytest.approx(sum(step.reward for step in env.steps) / 2, abs=1e-5)
    np.testing.assert_allclose([s.action for s in env.steps], agent.mean_action([s.before for s in env.steps]))


def test_predictions_are_members_of_the_action_space_for_one_observation_or_many():
    env = TransformAction(system(), lambda action: action, gym.spaces.Box(-0.5, 0.5, (1,), np.float32))
    agent = new_agent("ergodic", env)
    for observation in ([0.3], np.float32([0.3]), np.float64([0.3])):
        action, state = agent.predict(observation)
        assert type(action) is np.ndarray and action in env.action_space and state is None
    actions, _ = agent.predict(np.zeros((100, 1)), state=None, episode_start=np.ones(100, dtype=bool))
    assert (actions.shape, actions.min(), actions.max()) == ((100, 1), -0.5, 0.5)


def test_predicting_between_updates_does_not_change_learning():
    def predict(agent):
        agent.predict([0.0, 1.0])

    watched, alone = new_agent("offline").learn(300, callback=predict), new_agent("offline").learn(300)
    np.testing.assert_array_equal(flat(watched.parameters), flat(alone.parameters))


def test_the_agents_noise_is_not_the_environments_and_seeds_are_python_ints():
    env = Recorder(system())
    new_agent("ergodic", env).learn(60)
    actions, x, next_x = (flat([getattr(step, name) for step in env.steps]) for name in ("action", "before", "after"))
    noise = (next_x - x * (1 - DT)) / actions
    assert abs(np.corrcoef(actions, noise)[0, 1]) < 4 / np.sqrt(60)
    assert [type(seed) for seed in env.seeds] == [int]


def test_no_two_batches_or_seeds_share_a_copys_stream():
    """`SyncVectorEnv` seeds copy i with seed + i, so consecutive seeds would replay each other's noise."""
    seeds = []
    for seed in range(3):
        env = Recorder(market())
        new_agent("offline", env, seed=seed).learn(300)
        seeds += env.seeds
    assert len(seeds) == 15
    assert np.diff(sorted(seeds)).min() > 1024


def test_arithmetic_is_float64_in_any_thread_and_jaxs_setting_is_left_alone():
    def work():
        agent = new_agent("offline").learn(60)
        learnt = agent.parameters
        agent.set_parameters(policy={**learnt.policy, "slope": [1.0]}, multiplier=1 + 1e-12)
        return learnt, agent.mean_action([0.0, 1.0]), jnp.zeros(1).dtype

    with ThreadPoolExecutor(1) as pool:
        learnt, action, default_type = pool.submit(work).result()
    assert {(type(leaf), leaf.dtype.name) for leaf in jax.tree.leaves(learnt)} == {(np.ndarray, "float64")}
    assert action[0] == pytest.approx(1e-12, rel=1e-3, abs=0)
    assert default_type == np.float32
    assert jax.config.jax_enable_x64 is False


def test_new_coefficients_and_seeds_compile_nothing(caplog):
    def compilations(env, **settings):
        caplog.clear()
        with jax.log_compiles():
            new_agent("offline", env, **settings).learn(120)
        return caplog.text.count("Compiling")

    assert compilations(market(), batch_size=5) > 0
    assert compilations(market(mu=-0.1, sigma=0.2), batch_size=5, seed=1) == 0


def test_a_budget_is_rounded_up_to_whole_batches_and_a_callback_can_stop_it(capsys):
    assert new_agent("offline").learn(61, progress_bar=True).num_timesteps == 120
    assert "61.0/61.0" in capsys.readouterr().err
    assert new_agent("offline").learn(6000, callback=[lambda agent: agent.num_timesteps < 180]).num_timesteps == 180


def test_the_history_reports_what_the_environment_paid():
    env = Recorder(market())
    agent = new_agent("offline", env).learn(180)
    ends = np.reshape([[step.reward, step.after[1]] for step in env.steps if step.terminated], (3, 6, 2)).mean(axis=1)
    history = agent.history
    assert history["steps"].tolist() == [60, 120, 180]
    np.testing.assert_allclose(np.transpose([history["episode_reward"], history["terminal_mean"]]), ends)
    assert history["multiplier"].tolist() == [TARGET, agent.multiplier, agent.multiplier]
    assert history["policy.slope"][-1] == agent.parameters.policy["slope"]


def test_what_an_online_agent_keeps_grows_only_with_the_logarithm_of_the_steps():
    agent = new_agent("ergodic")
    early, late = (len(agent.learn(steps).history["steps"]) for steps in (100_000, 900_000))
    assert late - early <= np.log(10) / np.log(1.01)
    assert len(agent.history["running_reward_rate"]) == late > early


@pytest.mark.parametrize("mu", [0.5, -0.5])
def test_emv_takes_its_sign_from_the_training_data_and_says_so(mu):
    with pytest.warns(UserWarning, match="EMV") as notes:
        agent = new_agent("emv", market(mu=mu)).learn(3000)
    assert agent.parameters.policy["sign"] == np.sign(mu)
    assert f"{np.sign(mu):+.0f}, from its training data" in str(notes[0].message)
