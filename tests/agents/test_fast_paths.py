"""The compiled engine's shortcuts give what the plain ways give."""

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ito_envs
from ito_agents import OfflineActorCritic, OnlineActorCritic
from ito_agents.experience.exponential import with_scalar_exp
from ito_agents.experience.generators import generators

gym.register_envs(ito_envs)


@pytest.mark.parametrize("count", [3, 500])
def test_generators_made_together_are_numpys(count):
    seeds = [0, 2**32 - 1, *np.random.default_rng(0).integers(2**32, size=count).tolist()]
    for seed, generator in zip(seeds, generators(seeds), strict=True):
        assert generator.bit_generator.state == np.random.default_rng(seed).bit_generator.state


def test_the_scalar_exponential_is_the_exponential():
    fast = jax.jit(lambda x: with_scalar_exp(jnp.exp, x))
    points = [-np.inf, -800.0, -700.0, -1.0, 0.0, 1e-9, 3.7, 700.0, 800.0, np.inf, np.nan]
    with jax.enable_x64(True), np.errstate(over="ignore"):
        assert "scalar_exp" in str(fast.trace(1.0).jaxpr)
        np.testing.assert_allclose([fast(x) for x in points], np.exp(points), rtol=2e-13)


@pytest.mark.parametrize(
    ("kind", "settings", "batch", "batches"),
    [(OfflineActorCritic, {"batch_size": 8192}, 8192 * 4, 900), (OnlineActorCritic, {}, 4, 1000)],
)
def test_batches_that_share_a_call_equal_batches_one_by_one(kind, settings, batch, batches):
    env = gym.make("MeanVariance-v0", dt=0.25, prices=np.exp(np.random.default_rng(0).normal(0.02, 0.1, 50).cumsum()))
    together, alone = (kind(env, seed=0, learning_rate=0.01, **settings) for _ in range(2))
    together.learn(batch * batches)
    for _ in range(batches):
        alone.learn(batch)
    jax.tree.map(np.testing.assert_array_equal, together.parameters, alone.parameters)
