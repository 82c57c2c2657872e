"""Random starts, exits, jumps, observations, bounds and step lengths."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from ito_envs import Diffusion, DiffusionEnv, DiffusionVectorEnv, ErgodicLQEnv, Jump, MeanVarianceEnv, stack, uniform

KICK = Jump(
    intensity=lambda p, t, x, a: 2 + a[..., 0] + x[..., 0],
    size=lambda p, t, x, a, z: 0.3 * a[..., 0] + 0.1 * z[..., 0],
    reward=lambda p, t, x, a, z: 5 + x[..., 0],
    noise_size=1,
)
EVENTFUL = Diffusion(
    drift=lambda p, t, x, a: a,
    volatility=lambda p, t, x, a: 0.8,
    reward_rate=lambda p, t, x, a: -1.0,
    initial_state=[0.0],
    random_start=lambda p, z: uniform(z, -0.5, 0.5),
    exit=lambda p, t, x: abs(x[..., 0]) >= 1,
    exit_reward=lambda p, t, x: 10 * x[..., 0] + t,
    jumps=[KICK],
)
CLOCKS = [
    {"truncate_after": 1.0},
    {"horizon": 1.0},
    {"truncate_after": 1.0, "step_lengths": "exponential"},
    {"horizon": 1.0, "step_lengths": "exponential"},
]


def within(samples, mean, errors=4):
    return abs(np.mean(samples) - mean) < errors * np.std(samples) / np.sqrt(len(samples))


def one_step(env, action, copies=40_000, **options):
    vector = DiffusionVectorEnv(env, copies)
    vector.reset(seed=0, options=options)
    return vector.step(np.tile(action, (copies, 1)))


def test_episodes_follow_a_plain_loop():
    env, rng, ends = DiffusionEnv(replace(EVENTFUL, exit_on_dates=True), dt=0.1), np.random.default_rng(4), 0
    observation, _ = env.reset(seed=4)
    x, t = stats.norm.cdf(rng.standard_normal(4)[3]) - 0.5, 0.0
    for _ in range(200):
        assert observation[0] == pytest.approx(x)
        brownian, size, chance, start = rng.standard_normal(4)
        jumps = stats.norm.cdf(chance) < (2.5 + x) * 0.1
        earned = -0.1 + jumps * (5 + x)
        x, t = x + 0.05 + 0.8 * 0.1**0.5 * brownian + jumps * (0.15 + 0.1 * size), t + 0.1
        observation, reward, terminated, *_ = env.step([0.5])
        assert (observation[0], reward, terminated) == pytest.approx(
            (x, earned + (abs(x) >= 1) * (10 * x + t), abs(x) >= 1)
        )
        if terminated:
            observation, x, t, ends = env.reset()[0], stats.norm.cdf(start) - 0.5, 0.0, ends + 1
    assert ends > 5


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("clock", CLOCKS)
def test_one_native_copy_is_gymnasiums_in_every_autoreset_mode(mode, clock):
    def make():
        return DiffusionEnv(EVENTFUL, dt=0.1, max_action=1.0, **clock)

    def flat(value):
        if isinstance(value, dict):
            present = sorted(key for key in value if np.any(value.get(f"_{key}", False)))
            return [number for key in present for number in flat(value[key])]
        return np.ravel(np.array(value.tolist(), float)).tolist()

    ours, theirs = DiffusionVectorEnv(make(), autoreset_mode=mode), SyncVectorEnv([make], autoreset_mode=mode)
    assert flat(ours.reset(seed=1)[0]) == flat(theirs.reset(seed=1)[0])
    exits = other_ends = 0
    for action in np.random.default_rng(0).uniform(-1.2, 1.2, (150, 1, 1)):
        mine, expected = ours.step(action), theirs.step(action)
        for one, other in zip(mine, expected, strict=True):
            if other is not expected[4] or other:  # Gymnasium's filler step has no info
                assert flat(one) == pytest.approx(flat(other))
        if mine[2] | mine[3]:
            exited = abs(mine[4].get("final_obs", mine[0])[0][-1]) >= 1
            exits, other_ends = exits + exited, other_ends + (not exited)
            if mode is AutoresetMode.DISABLED:
                options = {"reset_mask": np.array([True])}
                assert flat(ours.reset(options=dict(options))[0]) == pytest.approx(
                    flat(theirs.reset(options=options)[0])
                )
    assert exits > 2 and other_ends > 2


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_copies_that_end_apart_each_get_a_fresh_uniform_start(mode):
    env = DiffusionVectorEnv(DiffusionEnv(EVENTFUL, dt=0.1), 200, autoreset_mode=mode)
    starts, ended = [env.reset(seed=0)[0]], np.zeros(200, dtype=bool)
    for _ in range(40):
        observations, rewards, terminated, _, info = env.step(np.full((200, 1), 0.5))
        if mode is AutoresetMode.NEXT_STEP:
            assert not rewards[ended].any() and not terminated[ended].any()
        elif mode is AutoresetMode.SAME_STEP:
            ended = terminated
            assert all(abs(info["final_obs"][index][0]) >= 1 for index in np.flatnonzero(ended))
        else:
            observations, ended = env.reset(options={"reset_mask": terminated})[0], terminated
        starts.append(observations[ended])
        ended = terminated
    starts = np.concatenate(starts).ravel()
    assert len(set(starts)) == len(starts) > 600
    assert stats.kstest(starts, stats.uniform(-0.5, 1).cdf).pvalue > 0.001


def test_a_chosen_start_holds_for_one_reset():
    env = ErgodicLQEnv()
    assert env.reset(options={"state": 3})[0] == [3] and env.reset()[0] == [0]
    vector = DiffusionVectorEnv(env, 2)
    assert vector.reset(options={"state": [[1], [2]]})[0].tolist() == [[1], [2]]
    assert vector.reset(options={"state": [5], "reset_mask": np.array([False, True])})[0].tolist() == [[1], [5]]
    assert MeanVarianceEnv().reset(options={"state": [2]})[0].tolist() == [0, 2]


@pytest.mark.parametrize(("exit_reward", "paid"), [(None, 20.0), (lambda p, t, x: t, 1.0)])
def test_what_an_exit_pays(exit_reward, paid):
    line = Diffusion(
        lambda p, t, x, a: a,
        initial_state=0.0,
        terminal_reward=lambda p, x: 10 * x[..., 0],
        exit=lambda p, t, x: x[..., 0] >= 2,
        exit_reward=exit_reward,
    )
    env = DiffusionEnv(line, dt=1.0, horizon=2.0)
    env.reset()
    assert env.step([2.0])[1:3] == (paid, True)
    env.reset()
    assert [env.step([0.5])[1:3] for _ in range(2)] == [(0.0, False), (10.0, True)]


@pytest.mark.parametrize(("discount_rate", "objective"), [(0.0, "episodic"), (0.1, "discounted")])
def test_a_task_with_an_exit_is_not_ergodic(discount_rate, objective):
    metadata = DiffusionEnv(EVENTFUL, discount_rate=discount_rate).metadata
    assert (metadata["objective"], metadata["horizon"], metadata["can_exit"]) == (objective, None, True)


def test_jumps_come_at_their_intensity_and_independently():
    count = Jump(lambda p, t, x, a: 4.0, lambda p, t, x, a, z: stack(0.0, 1.0))
    kick = replace(KICK, size=lambda p, t, x, a, z: stack(a[..., 0] + z[..., 0], 0.0))
    env = DiffusionEnv(Diffusion(initial_state=[0.5, 0.0], jumps=[kick, count]), dt=0.1)
    states, rewards, *_ = one_step(env, [0.5])
    kicked, counted = rewards == 5.5, states[:, 1] == 1
    assert within(kicked, 0.3) and within(counted, 0.4) and within(kicked & counted, 0.12)
    assert not within(kicked, 1 - np.exp(-0.3))
    assert (states[~kicked, 0] == 0.5).all() and stats.kstest(states[kicked, 0], stats.norm(1).cdf).pvalue > 0.001


def test_the_branches_average_to_the_sampled_step():
    env = DiffusionEnv(EVENTFUL, dt=0.1)
    dynamics, noise = env.simulator.dynamics, np.random.default_rng(1).standard_normal((400_000, 2))
    states, actions = np.full((len(noise), 1), 0.7), np.full((len(noise), 1), 0.5)
    branches = dynamics.branches(env.simulator.params, 0.0, states, actions, noise)
    observations, rewards, terminated, *_ = one_step(env, [0.5], state=[0.7])
    assert sum(chance for chance, _ in branches) == pytest.approx(1.0)
    assert within(rewards, sum(chance * step.reward for chance, step in branches).mean())
    assert within(terminated, sum(chance * step.terminated for chance, step in branches).mean())
    assert within(observations[:, 0], sum(chance * step.state[:, 0] for chance, step in branches).mean())
    assert not within(rewards, branches[0][1].reward.mean())


@pytest.mark.parametrize(
    ("step_lengths", "law"),
    [
        ("exponential", stats.expon()),
        ({"distribution": "uniform", "ratio": 3}, stats.uniform(0.5, 1)),
        ({"distribution": "log-uniform", "ratio": 20}, stats.loguniform(np.log(20) / 19, 20 * np.log(20) / 19)),
        ({"distribution": "lognormal", "sigma": 0.5}, stats.lognorm(0.5, scale=np.exp(-0.125))),
    ],
)
def test_step_lengths_have_their_law_and_scale_the_step(step_lengths, law):
    env = ErgodicLQEnv(B=1, D=0, additive_noise=0.3, dt=0.1, step_lengths=step_lengths)
    states, rewards, _, _, info = one_step(env, [2.0], copies=10_000)
    dt = info["dt"]
    assert law.mean() == pytest.approx(1) and stats.kstest(dt / 0.1, law.cdf).pvalue > 0.001
    assert rewards == pytest.approx(-8 * dt)
    assert stats.kstest((states[:, 0] - 2 * dt) / (0.3 * dt**0.5), "norm").pvalue > 0.001


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 2**31), st.floats(-1, 1))
def test_uneven_steps_end_exactly_at_the_horizon(seed, action):
    paced = Diffusion(
        reward_rate=lambda p, t, x, a: 1.0, initial_state=0.0, step_scale=lambda p, t, x, a: 2 + a[..., 0]
    )
    env = DiffusionEnv(paced, dt=0.1, horizon=1.0, step_lengths="exponential")
    env.reset(seed=seed)
    elapsed, terminated = 0.0, False
    while not terminated:
        observation, reward, terminated, _, info = env.step([action])
        elapsed += info["dt"]
        assert reward == info["dt"] > 0 and observation[0] == pytest.approx(elapsed)
    assert observation[0] == 1.0


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_steps_length_may_depend_on_state_and_action():
    paced = replace(ErgodicLQEnv().diffusion, step_scale=lambda p, t, x, a: x[..., 0] * a[..., 0])
    env = DiffusionEnv(paced, dt=0.1)
    env.reset(options={"state": 2.0})
    assert env.step([3.0])[4]["dt"] == pytest.approx(0.6)
    for wrong in (env, DiffusionVectorEnv(env, 1)):
        wrong.reset(options={"state": 2.0})
        with pytest.raises(ValueError, match="step_scale must return positive"):
            wrong.step(-np.ones(wrong.action_space.shape))


def test_each_action_has_its_own_bounds():
    push = Diffusion(lambda p, t, x, a: a, initial_state=[0, 0], action_size=2, action_low=[0, -1])
    env = DiffusionEnv(push, dt=1.0, max_action=2.0)
    assert env.action_space == gym.spaces.Box(np.array([0.0, -1.0]), np.array([2.0, 2.0]), dtype=np.float64)
    for action, carried_out in (([-1, -3], [0, -1]), ([0, 2], [0, 2]), ([3, 0], [2, 0])):
        env.reset()
        for observation, *_, info in (env.step(action), one_step(env, action, copies=1)):
            assert observation.ravel().tolist() == carried_out and info["action_clipped"] == (action != carried_out)


@pytest.mark.parametrize("noise", [0.5, [0.5, 0.2], [[0.5, 0.0, 0.1], [0.3, 0.2, 0.0]]])
def test_additive_noise_is_independent_of_the_controlled_noise(noise):
    env = ErgodicLQEnv(additive_noise=noise, dt=1.0)
    loadings = np.array(noise) if np.ndim(noise) == 2 else np.diag(np.atleast_1d(noise))
    states = one_step(env, np.ones(len(loadings)))[0]
    for (i, j), covariance in np.ndenumerate(1 + loadings @ loadings.T):
        assert within(states[:, i] * states[:, j], covariance)


def test_price_jumps_add_risk_and_leave_the_mean_return():
    env = MeanVarianceEnv(0.3, 0.1, interest_rate=0.0, dt=0.1, horizon=0.1, jump_intensity=2.0, jump_mean=-0.2)
    returns = one_step(env, [1.0])[0][:, 1] - 1
    jump = stats.lognorm(0.05, loc=-1, scale=np.exp(-0.2))
    smooth = np.exp(0.06) * np.expm1(0.001)
    assert within(returns, np.expm1(0.03))
    assert within((returns - np.expm1(0.03)) ** 2, smooth + 0.2 * jump.moment(2) - (0.2 * jump.mean()) ** 2)


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"initial_state": None}, {}, "needs an initial_state"),
        ({"initial_state": 2.0}, {}, "beyond the exit"),
        ({"exit": None}, {}, "exit_reward has no effect"),
        ({"exit": None, "exit_reward": None, "terminal_reward": lambda p, x: 1.0}, {}, "never be paid"),
        ({"terminal_reward": lambda p, x: 1.0}, {}, "never be paid, as exit_reward is"),
        ({"exit": lambda p, t, x: abs(x) > 1}, {}, r"exit has shape \(1,\)"),
        ({"exit": lambda p, t, x: 1 - x[..., 0]}, {}, "True or False"),
        ({"exit": lambda p, x: False}, {}, "fails on its initial state"),
        ({"jumps": KICK}, {}, "list of ito_envs.Jump"),
        ({"jumps": [replace(KICK, intensity=lambda p, t, x, a: x)]}, {}, "intensity of jump 1 has shape"),
        ({"random_start": lambda p, z: z[..., 0]}, {}, r"random_start has shape \(\)"),
        ({"observe": lambda p, x: [x[..., 0], 1.0]}, {}, "ito_envs.stack"),
        ({"observe": lambda p, x: x + 1, "state_of": lambda p, o: o}, {}, "must undo observe"),
        ({"periods": [1, 2]}, {}, "periods must hold 1"),
        ({"action_low": 200}, {}, "must lie below action_high"),
        ({"action_high": [1, 2]}, {}, "action_high must be a number"),
        ({}, {"step_lengths": "poisson"}, "step_lengths must be"),
        ({}, {"step_lengths": {"distribution": "uniform"}}, "step_lengths must be"),
        ({}, {"step_lengths": {"distribution": "uniform", "ratio": 1}}, "above 1"),
    ],
)
def test_a_mistake_is_named(changes, arguments, message):
    with pytest.raises(ValueError, match=message):
        DiffusionEnv(replace(EVENTFUL, **changes), **arguments)


@pytest.mark.parametrize(
    ("state", "message"), [([0, 0], "not the observation"), (2, "beyond the exit"), (np.nan, "finite")]
)
def test_a_wrong_start_is_named(state, message):
    with pytest.raises(ValueError, match=message):
        DiffusionEnv(EVENTFUL).reset(options={"state": state})


@pytest.mark.parametrize(
    "changes",
    [
        {"exit": lambda p, t, x: x[0] > 1 or x[0] < -1},
        {"random_start": lambda p, z: z[:1]},
        {"jumps": [replace(KICK, intensity=lambda p, t, x, a: x[0])]},
    ],
)
def test_an_event_that_would_mix_up_copies_is_refused(changes):
    with pytest.raises(ValueError, match="other results on many copies"):
        DiffusionVectorEnv(DiffusionEnv(replace(EVENTFUL, **changes)), 2)


def test_a_step_too_long_for_its_jumps_is_refused():
    with pytest.raises(ValueError, match=r"dt below 0\.5"):
        DiffusionEnv(EVENTFUL, dt=1.0)
