"""A step that the diffusion leaves undefined is named on either engine, and is not taken for a divergence."""

from functools import partial

import pytest

from ito_agents import FittedActorCritic, OfflineActorCritic, QLearning
from ito_envs import Diffusion, DiffusionEnv, Jump, array_namespace

ROOT = Diffusion(lambda p, t, x, a: a - 2, lambda p, t, x, a: array_namespace(x).sqrt(x), initial_state=[1.0])
BIRTHS = Diffusion(initial_state=[10.0], jumps=[Jump(lambda p, t, x, a: x[..., 0], lambda p, t, x, a, z: 1.0)])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [FittedActorCritic, QLearning, partial(OfflineActorCritic, engine="compiled")])
@pytest.mark.parametrize(("diffusion", "message"), [(ROOT, "volatility gave NaN"), (BIRTHS, "Use a dt below")])
def test_the_cause_is_named(kind, diffusion, message):
    agent = kind(DiffusionEnv(diffusion, 0.05, horizon=3.0, max_action=1.0), seed=0)
    with pytest.raises(ValueError, match=message):
        agent.learn(600)
