from ito_envs import Diffusion, DiffusionEnv


def make():
    plant = Diffusion(
        drift=lambda params, t, x, a: a,
        volatility=lambda params, t, x, a: 0.5 + 0 * x,
        reward_rate=lambda params, t, x, a: -(x[..., 0] ** 2) - a[..., 0] ** 2,
        initial_state=[1.0],
    )
    return DiffusionEnv(plant, dt=0.25, horizon=1.0, max_action=5)
