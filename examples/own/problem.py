"""A problem of your own: keep a leaking tank at level 1 with a pump. Try `itogym train problem.py:make`."""

from ito_envs import Diffusion, DiffusionEnv, array_namespace


def drift(params, t, level, pump):
    return pump - params["leak"] * array_namespace(level).tanh(level)


def reward_rate(params, t, level, pump):
    return -((level[..., 0] - 1) ** 2) - 0.2 * pump[..., 0] ** 2


def volatility(params, t, level, pump):
    return 0.4 + 0 * level


def make(leak=1.0, dt=0.05):
    tank = Diffusion(drift, volatility, reward_rate, [0.0], {"leak": leak}, action_low=0.0, action_high=3.0)
    return DiffusionEnv(tank, dt, discount_rate=0.5, truncate_after=10.0)
