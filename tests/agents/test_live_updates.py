"""`update`: an agent that is driven from outside, one transition at a time."""

import numpy as np
import pytest

from agent_problems import DT, KINDS, Recorder, flat, new_agent, system
from ito_agents import ErgodicActorCritic, Task, load


def tell(agent, steps):
    for step in steps:
        agent.update(step.before, step.action, step.reward, step.after, step.terminated, step.truncated)
    return agent


@pytest.mark.parametrize("kind", ["online", "ergodic"])
def test_being_told_the_transitions_equals_learning_from_them(kind, tmp_path):
    env = Recorder(KINDS[kind][1]())
    learner = new_agent(kind, env).learn(100)
    tell(new_agent(kind, learner.task), env.steps[:35]).save(tmp_path / "agent.npz")
    driven = tell(load(tmp_path / "agent.npz"), env.steps[35:])
    assert (driven.num_timesteps, driven.engine) == (100, None)
    np.testing.assert_allclose(flat(driven.parameters), flat(learner.parameters), rtol=1e-10)


def test_each_transition_may_have_its_own_length():
    env = Recorder(system(step_lengths="exponential"))
    learner = new_agent("ergodic", env).learn(100)
    driven, unaware = new_agent("ergodic", learner.task), tell(new_agent("ergodic", learner.task), env.steps)
    for step in env.steps:
        driven.update(step.before, step.action, step.reward, step.after, truncated=step.truncated, dt=step.info["dt"])
    np.testing.assert_allclose(flat(driven.parameters), flat(learner.parameters), rtol=1e-10)
    assert not np.allclose(flat(unaware.parameters), flat(learner.parameters), rtol=1e-3)


def test_a_clipped_action_counts_as_the_draw_that_it_came_from():
    agents = [new_agent("ergodic", system(max_action=bound)) for bound in (1e-3, 10.0)]
    actions = [agent.predict([0.5])[0] for agent in agents]
    for agent, action in zip(agents, actions, strict=True):
        agent.update([0.5], action, 0.1, [0.4])
    assert abs(actions[0]) == 1e-3 < abs(actions[1])
    np.testing.assert_array_equal(*(flat(agent.parameters) for agent in agents))


def test_a_live_system_with_discrete_actions_learns_the_boltzmann_policy():
    task = Task(DT, observation_size=1, action_size=3, first_choice=1, temperature=0.5)
    network, rates = {"name": "network", "hidden": []}, np.array([0.0, 1.0, 0.5])
    steps = {"optimizer": "sgd", "learning_rate": 2.0, "decay_after": 20.0, "decay_exponent": 1.0}
    agent = ErgodicActorCritic(task, policy=network, critic="quadratic", regularizer="sampled", seed=0, **steps)
    for _ in range(2000):
        action, _ = agent.predict([0.0])
        agent.update([0.0], action, rates[action - 1] * DT, [0.0])
    shares = np.bincount(agent.predict(np.zeros((1000, 1)))[0])[1:] / 1000
    best = np.exp(rates / 0.5) / np.exp(rates / 0.5).sum()
    assert (abs(shares - best) < 4 * np.sqrt(best * (1 - best) / 1000)).all()
    with pytest.raises(ValueError, match="action must be below 4"):
        agent.update([0.0], 4, 0.0, [0.0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reward": np.nan}, "reward holds NaN"),
        ({"dt": 0}, "dt must be above 0"),
        ({"observation": [0.0, 1.0]}, r"observation has shape \(2,\)"),
        ({"next_observation": [np.inf]}, "next_observation holds NaN or infinity"),
        ({"action": [[0.0], [1.0]]}, "one transition, but the action holds 2"),
    ],
)
def test_a_bad_transition_is_named_and_changes_nothing(change, message):
    agent = new_agent("ergodic")
    with pytest.raises(ValueError, match=message):
        agent.update(**{"observation": [0.0], "action": [1.0], "reward": 0.1, "next_observation": [0.1], **change})
    assert agent.num_timesteps == 0
