"""A policy's quick form draws the actions that its `apply` does."""

import jax
import numpy as np
import pytest

from ito_agents import Task
from ito_agents.algorithms.newton.behaviour import Widened
from ito_agents.core.transitions import Parameters
from ito_agents.experience.player import Behaviour, _acting, act
from ito_agents.families.classical import AffinePolicy
from ito_agents.families.networks import NetworkPolicy


@pytest.mark.parametrize(
    "policy",
    [AffinePolicy(), NetworkPolicy(), Widened(AffinePolicy(), 2.0, 3.0, False)],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.parametrize(
    "form",
    [
        {"action_size": 1},
        {
            "action_size": 4,
            "action_low": -2.0,
            "action_high": 3.0,
            "horizon": 2.0,
            "time_index": 1,
            "objective": "episodic",
        },
    ],
)
def test_it_draws_the_same_actions(policy, form):
    task, rng = Task(dt=0.1, observation_size=3, **form), np.random.default_rng(0)
    params = jax.tree.map(lambda leaf: rng.normal(0, 0.5, np.shape(leaf)), policy.init(task, rng))
    parameters, inputs = Parameters((), params, (), 0.0), rng.random((5, 1 + task.state_size + task.action_size))
    with jax.enable_x64(True):
        quick = _acting(task, Behaviour(policy, parameters))(inputs)
        assert isinstance(quick, np.ndarray)
        np.testing.assert_allclose(quick, act(task, policy, parameters, inputs), rtol=1e-10)
