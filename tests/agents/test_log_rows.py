"""Reading a log, judging what it has tried, and keeping transitions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ito_agents import Task
from ito_agents.experience.coverage import check_actions_vary, departure_note
from ito_agents.experience.log import read_log
from ito_agents.experience.replay import Replay, take

TASK = Task(dt=0.1, observation_size=1, action_size=1)
EPISODIC = {"dt": 0.5, "observation_size": 2, "action_size": 1, "objective": "episodic", "horizon": 1.0}


def walk(rows=6, **entries):
    path = np.arange(rows + 1.0)
    return {"observation": path[:-1], "action": -path[1:], "reward": path[1:], "next_observation": path[1:], **entries}


def played(policy, states=1, actions=1, rows=3000):
    rng = np.random.default_rng(0)
    x = 100 + 0.01 * rng.standard_normal((rows, states))
    task = Task(dt=0.1, observation_size=states, action_size=actions)
    action = 1e4 * policy((x - 100) / 0.01, rng)
    return task, read_task_log(task, x, action)


def read_task_log(task, x, action):
    return read_log(task, {"observation": x, "action": action, "reward": np.zeros(len(x)), "next_observation": x})


def test_lists_arrays_and_frames_give_the_same_rows():
    expected = read_log(TASK, walk())
    assert expected.state.shape == expected.action.shape == (6, 1)
    np.testing.assert_allclose([expected.dt, expected.time], [[0.1] * 6, 0.1 * np.arange(6)])
    for log in (pd.DataFrame(walk()), {key: column[:, None].tolist() for key, column in walk().items()}):
        np.testing.assert_equal(tuple(read_log(TASK, log)), tuple(expected))


def test_uneven_times_give_lengths_except_at_the_end_of_an_episode():
    rows = read_log(TASK, walk(time=[0, 1, 3, 0, 0.5, 2], truncated=[0, 0, 1, 0, 0, 0]))
    np.testing.assert_array_equal([rows.state[:, 0], rows.dt], [[0, 1, 3, 4], [1, 2, 0.5, 1.5]])
    np.testing.assert_array_equal(read_log(TASK, walk(time=2.0 * np.arange(6))).dt, [2] * 6)


def test_a_clock_in_the_observation_gives_lengths_and_the_horizon_ends_the_episode():
    log = walk(2, observation=[[7, 0], [8, 0.25]], next_observation=[[8, 0.25], [9, 1]])
    rows = read_log(Task(**EPISODIC, time_index=1), log)
    np.testing.assert_array_equal([rows.dt, rows.terminated, rows.state[:, 0]], [[0.25, 0.75], [0, 1], [7, 8]])


def test_rewards_are_restated_for_a_multiplier_at_the_target():
    task = Task(**EPISODIC, time_index=0, target=1.4, target_index=1)

    def paid(w):
        return [0, (w - 1.4) ** 2 - (1.3 - w) ** 2]

    log = walk(2, observation=[[0, 1], [0.5, 1.1]], next_observation=[[0.5, 1.1], [1, 1.3]], reward=paid(2.0))
    np.testing.assert_allclose(read_log(task, {**log, "multiplier": 2.0}).reward, paid(1.4))
    np.testing.assert_allclose(read_log(task, {**log, "reward": paid(1.4)}).reward, paid(1.4))
    with pytest.raises(ValueError, match="Add the key 'multiplier'"):
        read_log(task, log)


def test_discrete_actions_become_one_hot():
    task = Task(dt=0.1, observation_size=1, action_size=3, first_choice=-1)
    np.testing.assert_array_equal(read_log(task, walk(2, action=[1, -1])).action, [[0, 0, 1], [1, 0, 0]])
    with pytest.raises(ValueError, match=r"row 1 .* no choice"):
        read_log(task, walk(2, action=[1, 2]))


@pytest.mark.parametrize(
    ("log", "message"),
    [
        ("log.csv", "mapping .* --log FILE"),
        (walk(0), "no rows"),
        (walk(rewards=[0] * 6), "Did you mean 'reward'"),
        ({"reward": [1.0]}, "no 'observation' and no 'action'"),
        (walk(action=np.zeros(5)), r"'action' has shape \(5,\).* 6 rows"),
        (walk(observation=np.zeros((6, 2))), r"'observation' has shape \(6, 2\)"),
        (walk(reward=[0, 0, np.nan, 0, np.inf, 0]), "row 2 of the log and 1 more .* 'reward' is NaN"),
        (walk(action=["up"] * 6), "'action' must be an array of real numbers"),
        (walk(time=np.arange(6).astype("datetime64[D]")), "task's unit of time"),
        (walk(dt=[1, 1, 1, 0, 1, 1]), "row 3 .* takes no time"),
        (walk(time=[0, 1, 2, 1.5, 4, 5]), "row 2 .* back in time"),
        (walk(truncated=[0, 0, 1, 1, 2, 2]), "neither true nor false"),
        (walk(terminated=[0, 0, 0, 0, 0, 1]), "ergodic"),
        (walk(multiplier=1.0), "no constraint"),
        (walk(action=[0, 0, 0, 11, 0, 0]), "row 3 .* outside the task's bounds"),
    ],
)
def test_a_faulty_log_is_refused_by_name(log, message):
    with pytest.raises(ValueError, match=message):
        read_log(Task(dt=0.1, observation_size=1, action_size=1, action_low=-10, action_high=10), log)


@pytest.mark.parametrize(
    ("policy", "states", "actions"),
    [
        (lambda x, rng: 0 * x + 0.1, 1, 1),
        (lambda x, rng: -x + 0.01 * rng.standard_normal(x.shape), 1, 1),
        (lambda x, rng: np.sign(x), 1, 1),
        (lambda x, rng: np.clip(3 * x, -1, 1), 1, 1),
        (lambda x, rng: x.sum(axis=1) + x[:, 0] * x[:, 1], 8, 1),
        (lambda x, rng: rng.standard_normal(x.shape) * [1, -2], 1, 2),
    ],
    ids=["constant", "dithered", "switching", "saturating", "many states", "actions in step"],
)
def test_actions_that_the_state_decides_are_refused(policy, states, actions):
    with pytest.raises(ValueError, match="vary too little"):
        check_actions_vary(*played(policy, states, actions))


@pytest.mark.parametrize(
    "policy",
    [
        lambda x, rng: -x + rng.uniform(-0.3, 0.3, x.shape),
        lambda x, rng: np.where(rng.random(x.shape) < 0.05, rng.choice([-1, 1], x.shape), np.sign(x)),
        lambda x, rng: np.repeat(rng.standard_normal(30), 100),
    ],
    ids=["dithered", "seldom random", "held"],
)
def test_actions_that_vary_pass_unless_they_are_few(policy):
    task, rows = played(policy)
    check_actions_vary(task, rows)
    with pytest.raises(ValueError, match="20 usable rows"):
        check_actions_vary(task, take(rows, slice(20)))


@pytest.mark.parametrize("states", [1, 6])
def test_a_policy_leaves_the_data_where_its_action_was_tried_only_in_other_states(states):
    task, rows = played(lambda x, rng: x[:, 0] + rng.uniform(-0.5, 0.5, len(x)), states)
    assert departure_note(task, rows, lambda x: 1e6 * (x[:, :1] - 100) + 3e3) is None
    assert "leaves the data" in departure_note(task, rows, lambda x: -1e6 * (x[:, :1] - 100))
    # Where the two rules cross, the reversed one does what was tried.
    crossing = np.tile(np.median(rows.state, axis=0), (20, 1))
    assert departure_note(task, rows, lambda x: -1e6 * (x[:, :1] - 100), visited=crossing) is None
    assert "states that it visits" in departure_note(task, rows, lambda x: 1e9 + 0 * x[:, :1], visited=crossing)


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(1, 9), st.booleans()), min_size=1, max_size=12), st.integers(1, 30))
def test_a_replay_holds_the_latest_rows_with_their_labels_and_is_saved_whole(pieces, limit):
    rows, replay, label, added = read_log(TASK, walk(120)), Replay(TASK, limit), 0, []
    for count, has_new_label in pieces:
        label += has_new_label
        replay = replay.add(take(rows, slice(len(added), len(added) + count)), label)
        added += [(label, len(added) + index) for index in range(count)]
        replay.add(take(rows, slice(100, 105)), -1)  # a branch that is dropped leaves no trace
    for each in (replay, replay.restored(replay.arrays())):
        blocks = zip(replay.labels, each.blocks(), strict=True)
        assert [(label, x) for label, (_, block) in blocks for x in block.state[:, 0]] == added[-limit:]
        np.testing.assert_array_equal(each.spread(30).state, each.rows().state)
        assert each.size == len(each.rows().reward) == min(limit, len(added))


def test_samples_are_whole_valid_rows_and_follow_the_generator():
    replay = Replay(TASK, 100).add(read_log(TASK, walk())._replace(valid=np.arange(6) != 2))
    sample = replay.sample(np.random.default_rng(3), 200)
    assert set(sample.state[:, 0]) == {0, 1, 3, 4, 5}
    np.testing.assert_array_equal(sample.reward, sample.state[:, 0] + 1)
    np.testing.assert_array_equal(sample.reward, replay.sample(np.random.default_rng(3), 200).reward)
