"""Small problems for the agents' tests. Equal settings share compiled code, so the tests share these."""

from types import SimpleNamespace

import gymnasium as gym
import jax
import numpy as np

import ito_envs
from ito_agents import EMV, ErgodicActorCritic, OfflineActorCritic, OnlineActorCritic

DT, TEMPERATURE, TARGET = 0.1, 0.1, 1.4
SMALL_NETWORK = {"name": "network", "hidden": [8]}
NETWORK_SETTINGS = {
    "policy": SMALL_NETWORK,
    "critic": SMALL_NETWORK,
    "optimizer": "adam",
    "learning_rate": 0.003,
    "schedule": "constant",
}


def _make(env_id, copies, arguments):
    return gym.make(env_id, **arguments) if copies is None else gym.make_vec(env_id, copies, **arguments)


def market(copies=None, **arguments):
    """Ten steps an episode."""
    return _make("MeanVariance-v0", copies, {"dt": DT, **arguments})


def system(copies=None, **arguments):
    """Truncated every 70 steps."""
    return _make("ErgodicLQ-v0", copies, {"dt": DT, "truncate_after": 7.0, **arguments})


KINDS = {
    "offline": (OfflineActorCritic, market, {"batch_size": 6, "multiplier_every": 2}),
    "online": (OnlineActorCritic, market, {}),
    "ergodic": (ErgodicActorCritic, system, {}),
    "emv": (EMV, market, {"batch_size": 6, "multiplier_every": 2}),
    "networks": (ErgodicActorCritic, system, {**NETWORK_SETTINGS, "critic_test": "trace"}),
}
QUIET_EMV = "ignore:EMV"


def new_agent(kind, env=None, **settings):
    agent, make_env, shared = KINDS[kind]
    return agent(make_env() if env is None else env, **{"seed": 0, **shared, **settings})


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def standard_errors_from(samples, truth):
    """How far the mean of `samples`, one row each, lies from `truth`."""
    samples = np.asarray(samples)
    return abs(samples.mean(axis=0) - truth) / (samples.std(axis=0, ddof=1) / np.sqrt(len(samples)))


class Recorder(gym.Wrapper):
    """Keeps every transition, so that a test can redo the updates by hand."""

    def __init__(self, env):
        super().__init__(env)
        self.steps, self.seeds = [], []

    def reset(self, *, seed=None, options=None):
        self.seeds += [] if seed is None else [seed]
        self._observation, info = self.env.reset(seed=seed, options=options)
        return self._observation, info

    def step(self, action):
        after, reward, terminated, truncated, info = result = self.env.step(action)
        self.steps.append(
            SimpleNamespace(
                before=self._observation,
                action=np.array(action),
                reward=reward,
                after=after,
                terminated=terminated,
                truncated=truncated,
                info=info,
            )
        )
        self._observation = after
        return result


class PlainMarket(gym.Env):
    """A mean-variance task from nothing but Gymnasium and the metadata. Wealth comes before time, unlike in ours."""

    def __init__(self, price_of_risk=1.0, volatility=0.3):
        self.metadata = {
            "dt": DT,
            "horizon": 1.0,
            "discount_rate": 0.0,
            "objective": "episodic",
            "regularizer": {"name": "entropy", "temperature": TEMPERATURE},
            "time_index": 1,
            "constraint": {"target": TARGET, "state_index": 0},
            "task": "mean-variance",
        }
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
        self.action_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
        self.mean_return, self.spread = price_of_risk * volatility * DT, volatility * DT**0.5
        self.multiplier = TARGET

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.multiplier = (options or {}).get("multiplier", self.multiplier)
        self.wealth, self.count = 1.0, 0
        return np.array([self.wealth, 0.0]), {}

    def step(self, action):
        self.wealth += float(action[0]) * self.np_random.normal(self.mean_return, self.spread)
        self.count += 1
        ended = self.count == 10
        reward = (self.multiplier - TARGET) ** 2 - (self.wealth - self.multiplier) ** 2 if ended else 0.0
        return np.array([self.wealth, self.count * DT]), reward, ended, False, {}


def portfolio_critic(env, slope, log_variance):
    """The policy whose variance decays as its squared gap does, and its true critic on the time grid."""
    dt, arguments = env.metadata["dt"], {"mu": 0.3, "sigma": 0.3, **env.spec.kwargs}
    growth = np.exp((arguments["mu"] - 0.02) * dt)
    mean, square = growth - 1, growth**2 * np.exp(arguments["sigma"] ** 2 * dt) - 2 * growth + 1
    decay = -np.log(1 - 2 * slope * mean + slope**2 * square) / dt
    quadratic = -TEMPERATURE * decay / 4
    bonus = TEMPERATURE * (np.log(2 * np.pi * np.e) + log_variance + decay) / 2
    linear = bonus - square * np.exp(log_variance + decay * dt) / dt - quadratic * dt
    policy = {"slope": [slope], "log_variance": [log_variance], "variance_decay": decay}
    return policy, {"linear": linear, "quadratic": quadratic, "decay": decay}


def _plain(params, state):
    return (state[..., 0] - params["origin"]) / params["unit"]


def _drift(params, t, state, action):
    return (action[..., 0] - _plain(params, state)) * params["unit"]


def _volatility(params, t, state, action):
    return 0.5 * params["unit"] + 0 * action[..., 0]


def _tracking_reward(params, t, state, action):
    return -params["price"] * ((_plain(params, state) - 1) ** 2 + 0.1 * action[..., 0] ** 2)


def tracking(origin=0.0, unit=1.0, price=1.0, **arguments):
    """dx = (a - x) dt + dW / 2 at the cost price ((x - 1)^2 + a^2 / 10), observed as origin + unit x."""
    diffusion = ito_envs.Diffusion(
        _drift, _volatility, _tracking_reward, [origin], {"origin": origin, "unit": unit, "price": price}
    )
    return ito_envs.DiffusionEnv(diffusion, 0.05, **{"discount_rate": 1.0, "temperature": 0.0, **arguments})
