"""A diffusion of your own: Merton's problem of investment and consumption, with discounted log utility."""

from types import SimpleNamespace

import numpy as np

from ito_agents import Gaussian, OfflineActorCritic
from ito_envs import Diffusion, DiffusionEnv, array_namespace

MU, SIGMA, INTEREST_RATE, DISCOUNT_RATE = 0.14, 0.40, 0.02, 0.20
RISKY_FRACTION = (MU - INTEREST_RATE) / SIGMA**2  # the classical solution
CONSUMPTION_RATE = DISCOUNT_RATE


# The state is log wealth. The actions are the risky fraction and the log of the consumption rate.
def drift(params, t, state, action):
    fraction, consumption = action[..., 0], array_namespace(action).exp(action[..., 1])
    growth = params["rate"] + fraction * (params["mu"] - params["rate"]) - (fraction * params["sigma"]) ** 2 / 2
    return growth - consumption


def volatility(params, t, state, action):
    return action[..., 0] * params["sigma"]


def log_consumption(params, t, state, action):
    return state[..., 0] + action[..., 1]


def make_env():
    params = {"mu": MU, "sigma": SIGMA, "rate": INTEREST_RATE}
    merton = Diffusion(drift, volatility, log_consumption, initial_state=[0.0], params=params, action_size=2)
    return DiffusionEnv(merton, dt=0.1, discount_rate=DISCOUNT_RATE, truncate_after=20.0, temperature=0.04)


# Families of our own: a policy that ignores wealth, and a critic that is linear in log wealth.
POLICY = SimpleNamespace(init=lambda task, rng: np.zeros((2, 2)), apply=lambda phi, point: Gaussian(*phi))
CRITIC = SimpleNamespace(init=lambda task, rng: np.zeros(2), apply=lambda theta, at: theta[0] + theta[1] * at.state[0])

if __name__ == "__main__":
    steps = {"optimizer": "rmsprop", "critic_learning_rate": 0.1, "decay_exponent": 1.0}
    agent = OfflineActorCritic(make_env(), policy=POLICY, critic=CRITIC, seed=0, **steps).learn(80_000_000)
    fraction, log_rate = agent.mean_action([0.0])
    print(f"risky fraction {fraction:.4f} (classical {RISKY_FRACTION:.4f})")
    print(f"consumption rate {np.exp(log_rate):.4f} (classical {CONSUMPTION_RATE:.4f})")
