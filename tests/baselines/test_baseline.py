import json
import math
import random
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from ito_lab.baselines import BASELINES, Baseline, load_baseline
from ito_lab.evaluation import evaluate
from ito_wrappers import ContinuousTime

torch = pytest.importorskip("torch")
pytest.importorskip("stable_baselines3")

LQ, PORTFOLIO = "ErgodicLQ-v0", "MeanVariance-v0"
COARSE = {"dt": 0.25}
SAMPLE = Path(__file__).parents[1] / "samples" / "baseline-v1.npz"
OBSERVATIONS = np.array([[0.0, 1.0], [0.5, 1.3], [0.75, 0.6]])

REPLAY = {"batch_size": 256, "tau": 0.2, "learning_rate": 0.01, "action_range": 2, "learning_starts": 200}
QUICK = {
    "ppo": {"n_steps": 8, "batch_size": 160, "n_epochs": 4, "learning_rate": 0.01, "log_std_init": -1},
    "a2c": {"n_steps": 4, "learning_rate": 0.003, "log_std_init": -1},
    "sac": {**REPLAY, "ent_coef": "auto_0.02"},
    "td3": {**REPLAY, "action_noise": 0.3},
}


@pytest.fixture(autouse=True)
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def quick(name, env_id=PORTFOLIO, seed=0, **settings):
    return Baseline(
        name, env_id, COARSE, seed=seed, settings={"copies": 20, "net_arch": [32, 32], **QUICK[name], **settings}
    )


def actions(agent):
    return agent.predict(OBSERVATIONS, deterministic=True)[0]


@pytest.mark.parametrize("name", BASELINES)
def test_each_baseline_learns(name):
    def regret():
        figures = evaluate(agent, LQ, COARSE, episodes=200).figures
        return figures["regret"], figures["regret_error"]

    agent = quick(name, LQ, anneal_steps=5000)
    before, before_error = regret()
    agent.learn(5000)
    after, after_error = regret()
    assert after + 4 * after_error < (before - 4 * before_error) / 4


def test_ppo_and_its_multiplier_bring_wealth_to_the_target():
    agent = quick("ppo", anneal_steps=12_000, multiplier_step_size=0.1).learn(12_000)
    figures = evaluate(agent, PORTFOLIO, COARSE).figures
    assert figures["sharpe"] > 0.8 * figures["optimal_sharpe"]
    assert abs(figures["mean"] - 1.4) < 0.1  # with the multiplier left at the target, the best policy ends at 1.21
    assert agent.history["multiplier"][-1] == agent.multiplier > 1.6


def test_predict_gives_the_action_that_the_environment_gets_in_training():
    agent = quick("ppo").learn(800)
    normalizer = agent.model.get_env()
    native, received = normalizer.venv.env.unwrapped, []
    step = native.step
    native.step = lambda action: received.append(action) or step(action)
    seen = normalizer.reset()
    expected = agent.predict([0.0, 1.0], deterministic=True)[0]
    normalizer.step(agent.model.predict(seen, deterministic=True)[0])
    assert agent.multiplier != 1.4
    np.testing.assert_allclose(received[0][0], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("env_id", "arguments", "settings", "discount"),
    [
        (PORTFOLIO, {}, {}, 1.0),
        (LQ, {"dt": 0.05}, {"discount_rate": 0.4}, math.exp(-0.02)),
        ("Pendulum-v1", {}, {}, 0.99),
        ("Pendulum-v1", {"continuous_time": {"discount_rate": 2.0}}, {}, math.exp(-0.1)),
    ],
)
def test_the_discount_matches_the_time_step(env_id, arguments, settings, discount):
    assert Baseline("a2c", env_id, arguments, seed=0, settings=settings).model.gamma == pytest.approx(discount)


def test_two_calls_equal_one_and_leave_the_global_generators_alone():
    outside, pythons = torch.get_rng_state(), random.getstate()
    whole, halves, other = quick("sac").learn(600), quick("sac").learn(300), quick("sac", seed=1).learn(600)
    halves.predict(OBSERVATIONS)
    np.testing.assert_array_equal(actions(halves.learn(300)), actions(whole))
    assert not np.allclose(actions(other), actions(whole))
    assert torch.equal(torch.get_rng_state(), outside)
    assert random.getstate() == pythons


@pytest.mark.parametrize("name", BASELINES)
def test_a_loaded_baseline_goes_on_like_an_interrupted_one(name, tmp_path, monkeypatch):
    agent = quick(name).learn(320)
    steps, before = agent.num_timesteps, actions(agent)
    agent.save(tmp_path / "agent.npz")
    loaded = load_baseline(tmp_path / "agent.npz", PORTFOLIO, COARSE)
    np.testing.assert_array_equal(actions(loaded), before)
    np.testing.assert_equal(loaded.history, agent.history)

    def interrupt(*arguments, **keywords):
        for parameter in agent.model.policy.parameters():
            parameter.data += 1
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(agent.model, "learn", interrupt)
        with pytest.raises(KeyboardInterrupt):
            agent.learn(160)
    assert agent.num_timesteps == steps
    np.testing.assert_array_equal(actions(loaded.learn(160)), actions(agent.learn(160)))
    assert not np.allclose(actions(loaded), before)


@pytest.mark.parametrize("name", ["ppo", "td3"])
def test_divergence_keeps_the_last_good_weights(name):
    agent = quick(name, learning_rate=1e30)
    with pytest.raises(FloatingPointError, match="diverged after step"):
        agent.learn(2000)
    assert np.isfinite(actions(agent)).all()


def test_a_callback_stops_learning():
    assert quick("ppo").learn(10_000, callback=lambda agent: agent.num_timesteps < 300).num_timesteps == 320


def test_an_environment_object_learns_as_its_id_does():
    settings = {"copies": 2, "net_arch": [8]}
    by_id = Baseline("a2c", PORTFOLIO, COARSE, seed=0, settings=settings).learn(40)
    by_object = Baseline("a2c", gym.make(PORTFOLIO, **COARSE), seed=0, settings=settings).learn(40)
    np.testing.assert_array_equal(actions(by_object), actions(by_id))

    doubled = gym.wrappers.TransformReward(gym.make(LQ), lambda reward: 2.0)
    history = Baseline("a2c", doubled, seed=0, settings=settings).learn(40).history
    assert history["running_reward_rate"][-1] == pytest.approx(2.0 / 0.01)  # so every copy has the wrapper
    with pytest.raises(ValueError, match="single Gymnasium environment"):
        Baseline("a2c", gym.make_vec(LQ, 2))


@pytest.mark.parametrize(
    ("env_id", "arguments", "reach"),
    [
        (PORTFOLIO, {}, 5),
        (PORTFOLIO, {"mu": 0.08, "sigma": 0.2}, 20),  # the optimum starts by holding 7
        (PORTFOLIO, {"initial_wealth": 1000, "target": 1400}, 5120),
        (LQ, {}, 3),
        (LQ, {"state_linear_cost": 8, "action_linear_cost": 16, "max_action": None}, 24),
    ],
)
def test_the_action_range_follows_the_task(env_id, arguments, reach):
    assert Baseline("a2c", env_id, {"dt": 0.05, **arguments}, seed=0).action_bounds[1].item() == reach


def test_a_range_that_binds_is_reported():
    def warnings(**arguments):
        return " ".join(evaluate(agent, LQ, {**COARSE, **arguments}, episodes=16).warnings)

    agent = Baseline("a2c", LQ, COARSE, seed=0, settings={"action_range": 0.2})
    assert "action_range" not in warnings()
    agent.model.policy.action_net.bias.data -= 5
    assert "edge of action_range=0.2 in 100%" in warnings()


def test_discrete_actions():
    agent = Baseline("a2c", "CartPole-v1", seed=0).learn(10)
    assert agent.predict(np.zeros(4))[0] in (0, 1)
    with pytest.raises(ValueError, match="SAC refuses"):
        Baseline("sac", "CartPole-v1", seed=0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"learning_rte": 0.1}, "Did you mean 'learning_rate'"),
        ({"gamma": 0.9}, "discount_rate"),
        ({"learning_rate": -1}, "learning_rate must be above 0"),
        ({"n_steps": 2.5}, "whole number"),
        ({"gae_lambda": 2}, "at most 1"),
        ({"net_arch": "wide"}, "net_arch must list"),
        ({"normalize_rewards": "no"}, "true or false"),
        ({"net_arch": [20_000, 20_000]}, "limit is 10,000,000"),
        ({"n_steps": 10**9}, "n_steps=1,000,000,000 would keep"),
        ({"copies": 5000, "n_steps": 2}, "at most 4,096 copies"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Baseline("ppo", LQ, seed=0, settings=settings)


def test_the_first_file_format_still_opens():
    expected = json.loads(SAMPLE.with_suffix(".json").read_text())
    agent = load_baseline(SAMPLE, PORTFOLIO, COARSE)
    np.testing.assert_allclose(actions(agent), expected["actions"], rtol=1e-4)
    assert agent.multiplier == expected["multiplier"]
    assert agent.learn(20).num_timesteps == expected["steps"] + 20


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_keeps_its_action_range_where_the_default_is_now_another(version):
    richer = {**COARSE, "initial_wealth": 1000, "target": 1400}
    sample = SAMPLE.with_name(f"baseline-v{version}.npz")
    expected = json.loads(sample.with_suffix(".json").read_text())["actions"]
    np.testing.assert_allclose(actions(load_baseline(sample, PORTFOLIO, richer)), expected, rtol=1e-4)


def test_unfit_files_are_refused(tmp_path):
    (tmp_path / "cut.npz").write_bytes(SAMPLE.read_bytes()[:500])
    with pytest.raises(ValueError, match="cut off"):
        load_baseline(tmp_path / "cut.npz", PORTFOLIO, COARSE)
    with pytest.raises(ValueError, match="spaces that the agent learnt on"):
        load_baseline(SAMPLE, PORTFOLIO, {**COARSE, "mu": [0.1, 0.2]})


class Echo(gym.Env):
    """Pays for repeating the observation, and refuses any action outside its space."""

    def __init__(self, space):
        self.observation_space = self.action_space = space

    def reset(self, seed=None, options=None):
        if seed is not None:
            self.observation_space.seed(seed)
        self.shown = self.observation_space.sample()
        return self.shown, {}

    def step(self, action):
        assert self.action_space.contains(action)
        return self.shown, float(np.all(action == self.shown)), True, False, {}


@pytest.mark.parametrize("space", [gym.spaces.Discrete(3, start=-1), gym.spaces.MultiDiscrete([3], start=[-1])])
def test_choices_need_not_count_from_zero(space):
    settings = {"n_steps": 100, "batch_size": 100, "learning_rate": 0.03, "net_arch": [], "n_epochs": 10}
    agent = Baseline("ppo", Echo(space), seed=0, settings=settings).learn(500)
    shown = np.reshape([-1, 0, 1], (3, *space.shape))
    np.testing.assert_array_equal(agent.predict(shown, deterministic=True)[0], shown)


def test_choices_along_two_axes_are_refused():
    with pytest.raises(ValueError, match="along one axis"):
        Baseline("ppo", Echo(gym.spaces.MultiDiscrete([[2, 3], [3, 2]])))


class Rebuilt(Echo, gym.utils.EzPickle):
    """Copied as MuJoCo's environments are."""

    def __init__(self):
        Echo.__init__(self, gym.spaces.Discrete(2))
        gym.utils.EzPickle.__init__(self)
        self.physics = {"timestep": 0.02}


def test_copies_keep_what_was_changed_after_the_environment_was_made():
    env = Rebuilt()
    env.physics["timestep"] = 0.005
    first, second = Baseline("a2c", env, settings={"copies": 2}).model.env.unwrapped.env.envs
    assert second.physics == {"timestep": 0.005} and second.physics is not first.physics


def test_repeated_actions_are_discounted_by_their_true_length_or_refused():
    repeated = gym.wrappers.RepeatAction(gym.make("DoubleWell-v0"), 5)
    with pytest.raises(ValueError, match="RepeatAction takes several steps at once"):
        Baseline("a2c", repeated, seed=0).learn(5)
    agent = Baseline("a2c", ContinuousTime(repeated, dt=0.1, discount_rate=0.5), seed=0).learn(5)
    assert agent.model.gamma == pytest.approx(np.exp(-0.05))


def test_a_box_of_whole_numbers_is_refused_with_a_remedy():
    env = gym.wrappers.TransformAction(gym.make("DoubleWell-v0"), np.float64, gym.spaces.Box(-3, 3, (1,), int))
    with pytest.raises(ValueError, match="Declare them as Discrete"):
        Baseline("a2c", env)
