"""Files that each version of the format wrote, with what those agents did before and after 120 more steps."""

import json
from pathlib import Path

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from agent_problems import market, system, tracking
from ito_agents import load
from ito_wrappers import ContinuousTime

SAMPLES = Path(__file__).parents[1] / "samples"
ENVIRONMENTS = {
    "agents-v1-varied/discrete": lambda: ContinuousTime(gym.make("CartPole-v1"), dt=0.02, discount_rate=1.0),
    "agents-v1-varied/traces-vector": lambda: system(3),
    "agents-v1-varied/bfloat16": lambda: system(truncate_after=None),
    "agents-v1-varied/networks-offline": market,
    # Its actions were bounded by 100. The default bound now grows with the wealth.
    "agents-v1-varied/wealthy": lambda: market(initial_wealth=1e3, target=1.4e3),
    "agents-v2/offline": market,
    "agents-v2/irregular": lambda: system(3, step_lengths="exponential"),
    "agents-v2/scaled-networks": lambda: tracking(origin=100.0, unit=40.0, price=3e3),
    "agents-v2/newton": system,
    "agents-v3/online": lambda: system(3),
    "agents-v3/newton": system,
    "agents-v3/q-learning": system,
}
OWN_PARTS = {"agents-v1-varied/bfloat16": {"optimizer": optax.adam(1e-3, mu_dtype=jnp.bfloat16)}}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_it_predicts_and_learns_on_as_it_did(name):
    path = SAMPLES / f"{name}.npz"
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    agent, points = load(path, ENVIRONMENTS[name](), **OWN_PARTS.get(name, {})), expected["observations"]
    np.testing.assert_allclose(agent.mean_action(points), expected["actions"], rtol=1e-9)
    np.testing.assert_allclose(agent.value(points), expected["values"], rtol=1e-9)
    # How Newton searches for its root is no part of the format, and a bfloat16 has fewer than three digits.
    rtol = {"newton": 0.02, "bfloat16": 2e-3}.get(path.stem, 1e-4)
    np.testing.assert_allclose(agent.learn(120).mean_action(points), expected["later"], rtol=rtol)
    np.testing.assert_allclose(agent.value(points), expected["later_values"], rtol=rtol)
