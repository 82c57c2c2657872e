"""The policy that is handed over is the best that the agent has, however learning ends."""

import gymnasium as gym
import numpy as np
import pytest

from agent_problems import Recorder, flat
from ito_agents import FittedActorCritic, load
from ito_envs import Diffusion, DiffusionEnv, array_namespace

QUICK = {"seed": 0, "updates": 50}
SURVEY = "ito_agents.planning.search.surveyed"  # with which every plan begins
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def well():
    return gym.make("DoubleWell-v0")


def same_policy(one, other):
    return np.array_equal(flat(one.parameters), flat(other.parameters))


@pytest.fixture(scope="module")
def callbacks():
    return pytest.importorskip("stable_baselines3.common.callbacks")


@pytest.fixture(scope="module")
def finished():
    return FittedActorCritic(well(), **QUICK).learn(600)


@pytest.mark.parametrize(("every", "budget"), [(300, 600), (250, 600), (200, 5000)])
def test_the_last_checkpoint_and_evaluation_see_the_final_policy(callbacks, finished, tmp_path, every, budget):
    tested = Recorder(gym.wrappers.TimeLimit(well(), 1))
    evaluation = callbacks.EvalCallback(tested, n_eval_episodes=1, eval_freq=every, log_path=tmp_path, verbose=0)
    watchers = [evaluation, callbacks.CheckpointCallback(every, tmp_path), lambda agent: agent.num_timesteps < 600]
    assert same_policy(FittedActorCritic(well(), **QUICK).learn(budget, watchers), finished)
    assert same_policy(load(tmp_path / "rl_model_600_steps.zip"), finished)
    assert tested.steps[-1].action == finished.predict(tested.steps[-1].before, deterministic=True)[0]
    assert evaluation.evaluations_timesteps == {300: [300, 600], 250: [250, 500, 600], 200: [200, 400, 600, 600]}[every]
    earlier = load(tmp_path / f"rl_model_{every}_steps.zip")
    assert not same_policy(earlier, finished) and "Call learn(0)" in earlier.notes[-1]


def test_ctrl_c_still_plans_and_steps_no_live_system():
    def interrupt(agent):
        raise KeyboardInterrupt

    agent = FittedActorCritic(Recorder(well()), **QUICK)
    with pytest.raises(KeyboardInterrupt):
        agent.learn(5000, interrupt)
    assert len(agent.env.steps) == agent.num_timesteps == 400 and "not tried" in agent.notes[0]
    whole = FittedActorCritic(well(), **QUICK).learn(400)
    assert same_policy(agent, whole) and agent.mean_action([-1.0]) != 0
    assert agent.learn(0).notes == whole.notes


def test_a_callback_sees_no_step_twice_when_a_round_is_resumed(callbacks):
    stop = callbacks.StopTrainingOnMaxEpisodes(1000)
    FittedActorCritic(well(), **QUICK).learn(20).learn(10, stop)
    assert stop.n_calls == 10


def test_a_failed_plan_ends_no_run(monkeypatch):
    def fail(*arguments):
        raise FloatingPointError("it was told to")

    agent = FittedActorCritic(well(), seed=0, updates=200)
    with monkeypatch.context() as patch:
        patch.setattr(SURVEY, fail)
        assert "learnt nothing yet: its plan failed" in agent.learn(500).failure
    assert agent.learn(600).failure is None
    monkeypatch.setattr(SURVEY, fail)
    assert "keeps its policy from before" in agent.learn(10).notes[-1] and agent.failure is None
    assert agent.mean_action([-1.0]) > 0


def test_a_plan_that_the_model_favours_and_the_environment_does_not_is_withheld():
    class Turned(gym.ActionWrapper):
        """Once the data are in, every action does the opposite."""

        steps = 0

        def action(self, action):
            self.steps += 1
            return action if self.steps <= 1000 else -action

    agent = FittedActorCritic(Turned(well()), seed=0, updates=200).learn(1000)
    assert "clearly worse than the first" in agent.notes[0] and agent.mean_action([-1.0]) == 0
    trusting = FittedActorCritic(Turned(well()), seed=0, updates=200, trial_episodes=0).learn(1000)
    assert trusting.mean_action([-1.0]) > 0.5 and trusting.env.steps == 1000


def _hedge(params, t, state, action, noise):
    xp, price, held, holding = array_namespace(state), state[..., 0], state[..., 1], action[..., 0]
    later = price * xp.exp(0.2 * params["dt"] ** 0.5 * noise[..., 0])
    error = (holding - 1 / (1 + xp.exp((100 - price) / 4))) * (later - price)
    return xp.stack([later, holding], axis=-1), -0.002 * price * abs(holding - held) - error**2


def test_a_state_that_only_follows_the_action_overflows_no_plan():
    diffusion = Diffusion(initial_state=[100.0, 0.0], exact_transition=_hedge, action_low=0.0, action_high=1.0)
    env = DiffusionEnv(diffusion, 1 / 360, horizon=30 / 360)
    agent = FittedActorCritic(env, seed=0, updates=100).learn(400)
    assert agent.failure is None and not any("failed" in note or "constant action [" in note for note in agent.notes)
