"""What a user of Stable-Baselines3 types without thinking."""

import struct
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

from agent_problems import DT, Recorder, flat, market, new_agent, system
from ito_agents import ErgodicActorCritic, NewtonActorCritic, OfflineActorCritic, OnlineActorCritic, Task, load
from uneven import Uneven


@pytest.fixture(scope="module")
def callbacks():
    return pytest.importorskip("stable_baselines3.common.callbacks")


@pytest.fixture(scope="module")
def vec_env():
    return pytest.importorskip("stable_baselines3.common.vec_env")


def monitored(env):
    from stable_baselines3.common.monitor import Monitor

    return Monitor(env)


def test_the_agents_import_neither_sb3_nor_torch():
    script = "import sys, ito_agents; sys.exit(bool({'torch', 'stable_baselines3', 'tensorboardX'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_an_id_stands_for_its_environment():
    assert ErgodicActorCritic("ErgodicLQ-v0").task == ErgodicActorCritic(gym.make("ErgodicLQ-v0")).task
    with pytest.raises(ValueError, match="Import the package that has it"):
        ErgodicActorCritic("Nothing-v0")


@pytest.mark.parametrize(
    ("kind", "make_env"),
    [("online", market), ("offline", market), ("ergodic", lambda: system(step_lengths="exponential"))],
)
def test_a_vec_env_teaches_what_gymnasiums_vector_does(vec_env, kind, make_env):
    given = vec_env.DummyVecEnv([make_env] * 3)
    theirs = new_agent(kind, given).learn(480)
    ours = new_agent(kind, gym.vector.SyncVectorEnv([make_env] * 3, autoreset_mode="SameStep")).learn(480)
    assert theirs.get_env() is given
    np.testing.assert_allclose(flat(theirs.parameters), flat(ours.parameters), atol=1e-6)  # its rewards are float32
    assert np.abs(flat(theirs.parameters) - flat(new_agent(kind).parameters)).max() > 1e-3


def test_vec_normalize_is_refused(vec_env):
    with pytest.raises(ValueError, match=r"VecNormalize.*Leave it out"):
        new_agent("online", vec_env.VecNormalize(vec_env.DummyVecEnv([market])))


def test_copies_that_would_replay_the_same_windows_are_refused(vec_env):
    with pytest.raises(ValueError, match="same windows"):
        new_agent("online", vec_env.DummyVecEnv([lambda: market(prices=np.ones(30), windows="sequential")] * 2))


def test_load_on_the_class_and_set_env_continue_exactly(tmp_path):
    new_agent("ergodic").learn(100).save(tmp_path / "agent")
    agent = ErgodicActorCritic.load(tmp_path / "agent.zip")
    agent.set_env(system())
    np.testing.assert_array_equal(flat(agent.learn(100).parameters), flat(new_agent("ergodic").learn(200).parameters))
    with pytest.raises(ValueError, match="class ErgodicActorCritic, not OnlineActorCritic"):
        OnlineActorCritic.load(tmp_path / "agent")
    with pytest.raises(ValueError, match=r"dt is 0\.05, not 0\.1"):
        agent.set_env(system(dt=0.05))
    assert agent.env.metadata["dt"] == DT


def test_the_temperature_on_the_agent_is_as_on_the_environment(tmp_path):
    expected = flat(new_agent("ergodic", system(temperature=0.5)).learn(100).parameters)
    new_agent("ergodic", temperature=0.5).learn(40).save(tmp_path / "agent.npz")
    np.testing.assert_array_equal(flat(load(tmp_path / "agent.npz", system()).learn(60).parameters), expected)
    agent = new_agent("ergodic")
    agent.temperature = 0.5
    np.testing.assert_array_equal(flat(agent.learn(100).parameters), expected)
    assert not np.array_equal(flat(new_agent("ergodic").learn(100).parameters), expected)


def test_a_temperature_brings_an_entropy_bonus_to_a_task_without_one():
    task = Task(DT, 1, 1, temperature=0.0, regularizer="none")
    assert ErgodicActorCritic(task, temperature=0.2).settings["regularizer"] == "entropy"
    newton = NewtonActorCritic(task, temperature=0.2)
    with pytest.raises(ValueError, match="positive temperature"):
        newton.temperature = 0
    assert newton.temperature == newton.settings["temperature"] == 0.2


def test_a_setting_of_sb3_is_translated():
    with pytest.raises(ValueError, match=r"discount_rate of -log\(gamma\) / dt"):
        new_agent("ergodic", gamma=0.99)


@pytest.mark.parametrize("copies", [None, 3])
def test_checkpoints_come_every_so_many_steps_of_the_environment(callbacks, tmp_path, copies):
    steps = 70 * (copies or 1)
    agent = new_agent("ergodic", system(copies)).learn(3 * steps, callbacks.CheckpointCallback(70, tmp_path))
    assert {path.name for path in tmp_path.iterdir()} == {f"rl_model_{n * steps}_steps.zip" for n in (1, 2, 3)}
    continued = ErgodicActorCritic.load(tmp_path / f"rl_model_{steps}_steps", system(copies))
    assert continued.num_timesteps == steps
    np.testing.assert_array_equal(flat(continued.learn(2 * steps).parameters), flat(agent.parameters))


@pytest.mark.filterwarnings("error")
def test_evaluations_see_the_latest_update_and_keep_the_best(callbacks, tmp_path):
    env = Recorder(market())
    evaluation = callbacks.EvalCallback(
        monitored(env), n_eval_episodes=1, eval_freq=40, log_path=tmp_path, best_model_save_path=tmp_path, verbose=0
    )
    new_agent("offline").learn(120, [evaluation])
    assert np.load(tmp_path / "evaluations.npz")["timesteps"].tolist() == [40, 80, 120]
    first_actions = [step.action for step in env.steps[::10]]
    # A batch is 60 steps.
    expected = [new_agent("offline").learn(steps).mean_action([0.0, 1.0]) for steps in (0, 60, 120)]
    np.testing.assert_allclose(first_actions, expected)
    best = OfflineActorCritic.load(tmp_path / "best_model.zip")
    assert best.num_timesteps == [0, 60, 120][np.argmax(evaluation.evaluations_results)]


def test_sb3s_own_callbacks_stop_learning(callbacks):
    threshold = callbacks.StopTrainingOnRewardThreshold(-np.inf)
    evaluation = callbacks.EvalCallback(monitored(system()), threshold, n_eval_episodes=1, eval_freq=50, verbose=0)
    assert new_agent("ergodic").learn(1000, callbacks.CallbackList([evaluation])).num_timesteps == 50
    assert new_agent("online").learn(1000, callbacks.StopTrainingOnMaxEpisodes(20)).num_timesteps == 200


@pytest.mark.parametrize(
    ("kind", "make_env", "copies"), [("ergodic", system, None), ("ergodic", system, 3), ("offline", market, None)]
)
def test_a_callback_of_your_own_sees_every_step_and_changes_nothing(callbacks, kind, make_env, copies):
    class Mine(callbacks.BaseCallback):
        def _on_training_start(self):
            self.seen, self.has_ended = [], False

        def _on_step(self):
            self.seen.append((self.num_timesteps, self.locals["rewards"].sum(), self.locals["dones"].sum()))
            return True

        def _on_training_end(self):
            self.has_ended = True

    mine, size = Mine(), copies or 1
    agent = new_agent(kind, make_env(copies)).learn(420, mine)
    steps, rewards, episodes = np.transpose(mine.seen)
    tally = agent._progress.tally
    assert steps.tolist() == list(range(size, 421, size))
    assert (rewards.sum(), episodes.sum()) == pytest.approx((float(tally.reward), float(tally.episodes)))
    assert sum(episode["r"] for episode in mine.model.ep_info_buffer) == pytest.approx(rewards.sum())
    assert mine.has_ended and mine.training_env.num_envs == size
    alone = new_agent(kind, make_env(copies)).learn(420)
    np.testing.assert_allclose(flat(agent.parameters), flat(alone.parameters), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:The policy is uncertain")
@pytest.mark.parametrize("kind", ["ergodic", "newton"])
def test_a_checkpoint_holds_the_step_of_its_name_in_a_later_call(callbacks, tmp_path, kind):
    agent = NewtonActorCritic(system(), seed=0) if kind == "newton" else new_agent(kind)
    checkpoints = callbacks.CheckpointCallback(500, tmp_path)
    agent.learn(130).learn(720, checkpoints).learn(400, checkpoints)
    names = {int(path.name.split("_")[2]): load(path).num_timesteps for path in tmp_path.iterdir()}
    assert {630, 1130} <= names.keys() and all(name == held for name, held in names.items())


def test_newton_solves_when_a_callback_stops_it(callbacks):
    stopped = NewtonActorCritic(system(), seed=0).learn(10**6, callbacks.StopTrainingOnMaxEpisodes(20))
    whole = NewtonActorCritic(system(), seed=0).learn(1400)
    np.testing.assert_allclose(flat(stopped.parameters), flat(whole.parameters), rtol=1e-6)
    assert stopped.standard_errors is not None


def calling(callbacks, on_step, on_start=lambda self: None):
    methods = {"_on_step": lambda self: on_step(self) or True, "_on_training_start": on_start}
    return type("Mine", (callbacks.BaseCallback,), methods)()


@pytest.mark.parametrize(
    "change",
    [
        lambda model: setattr(model, "temperature", 0.5),
        lambda model: setattr(model, "learning_rate", 0.5),
        lambda model: model.set_parameters(average_reward=3.0),
        lambda model: model.set_env(system()),
        lambda model: model.learn(1),
    ],
)
def test_a_change_that_would_be_lost_is_refused(callbacks, change):
    agent = new_agent("ergodic")
    with pytest.raises(ValueError, match="A callback cannot"):
        agent.learn(10, calling(callbacks, lambda self: change(self.model)))
    agent.temperature = 0.3


def test_a_change_at_the_start_of_training_is_applied(callbacks):
    heat = calling(callbacks, lambda self: None, lambda self: setattr(self.model, "temperature", 0.5))
    heated, warm = new_agent("ergodic").learn(100, heat), new_agent("ergodic", temperature=0.5).learn(100)
    np.testing.assert_allclose(flat(heated.parameters), flat(warm.parameters), rtol=1e-8)


def test_a_callback_reaches_chosen_copies_and_the_logger(callbacks, capsys):
    def use(self):
        self.training_env.set_attr("mark", 7, indices=1)
        self.logger.info("marks", self.training_env.get_attr("mark", [1]), self.training_env.get_attr("mark"))
        self.logger.debug("hidden")

    env = gym.vector.SyncVectorEnv([system] * 2)
    for each in env.envs:
        each.unwrapped.mark = 0
    new_agent("ergodic", env, verbose=1).learn(2, calling(callbacks, use), 10)
    out, err = capsys.readouterr()
    assert "marks [7] [0, 7]" in out and "hidden" not in out and err == ""  # the 10 asked for no progress bar
    assert env.envs[1].unwrapped.mark == 7


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
def test_a_callback_sees_no_filler_step(callbacks, mode):
    env, seen = (
        gym.vector.SyncVectorEnv([lambda: Uneven([0.1] * 2), lambda: Uneven([0.1] * 3)], autoreset_mode=mode),
        [],
    )
    watcher = calling(callbacks, lambda self: seen.append(dict(self.locals)))
    ErgodicActorCritic(env, policy="affine", critic="quadratic").learn(30, watcher)
    assert [step["dones"].tolist() for step in seen[:6]] == [[n % 2 == 0, n % 3 == 0] for n in range(1, 7)]
    assert {(each["r"], each["l"]) for each in watcher.model.ep_info_buffer} == {(2.0, 2), (3.0, 3)}
    assert seen[1]["new_obs"][0] == 0 and seen[1]["infos"][0]["terminal_observation"] == 0.2


def test_verbose_prints_reports(capsys):
    new_agent("offline").learn(120)
    assert capsys.readouterr().out == ""
    agent = new_agent("offline", verbose=1).learn(240, log_interval=2)
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if line]
    assert [value for key, value in lines if key == "time/total_timesteps"] == ["120", "240"]
    assert float(dict(lines)["rollout/ep_rew_mean"]) == pytest.approx(agent.history["episode_reward"][-1], rel=1e-3)


def scalars(folder, tag):
    """Each record of an event file is its length, a checksum, the event and another checksum."""
    from tensorboardX.proto.event_pb2 import Event

    found = {}
    for path in folder.iterdir():
        data = path.read_bytes()
        while data:
            (length,) = struct.unpack("<Q", data[:8])
            event, data = Event.FromString(data[12 : 12 + length]), data[16 + length :]
            found.update((event.step, value.simple_value) for value in event.summary.value if value.tag == tag)
    return found


def test_tensorboard_gets_the_curve_and_what_callbacks_record(callbacks, tmp_path):
    pytest.importorskip("tensorboardX")
    evaluation = callbacks.EvalCallback(monitored(market()), n_eval_episodes=1, eval_freq=60, verbose=0)
    agent = new_agent("offline", tensorboard_log=tmp_path).learn(120).learn(60, evaluation)
    folder, history = tmp_path / "OfflineActorCritic_1", agent.history
    curve = dict(zip(history["steps"].tolist(), history["episode_reward"], strict=True))
    assert scalars(folder, "rollout/ep_rew_mean") == pytest.approx(curve, rel=1e-6)
    assert scalars(folder, "eval/mean_reward") == pytest.approx({180: evaluation.last_mean_reward}, rel=1e-6)
    agent.learn(60, reset_num_timesteps=True).learn(60, tb_log_name="mine")
    assert {path.name for path in tmp_path.iterdir()} == {"OfflineActorCritic_1", "OfflineActorCritic_2", "mine_1"}


@pytest.mark.parametrize("callback", ["stop", [3]])
def test_what_is_no_callback_is_refused(callback):
    with pytest.raises(ValueError, match="function of the agent or a BaseCallback"):
        new_agent("offline").learn(60, callback)
