"""A log's table, however it was saved, gives the transitions that a plain loop finds."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ito_lab.logs.loading import load_log
from ito_lab.logs.options import LogOptions
from ito_lab.tables.request import ReadOptions

CLEAN = pd.DataFrame(
    {
        "episode": [1, 1, 1, 1, 2, 2, 2],
        "time": [0, 0.5, 2, 2.25, 0, 1, 2.25],
        "state": [1.5, -2.25, 1300.5, 4, 5, 6, 7],
        "action": [0.1, 0.2, -0.3, np.nan, 0.5, 0.6, np.nan],
        "reward": [-1, -2, -3.5, np.nan, -5, -6, np.nan],
    }
)
# state, action, reward, next state, dt
STEPS = [
    [1.5, 0.1, -1, -2.25, 0.5],
    [-2.25, 0.2, -2, 1300.5, 1.5],
    [1300.5, -0.3, -3.5, 4, 0.25],
    [5, 0.5, -5, 6, 1],
    [6, 0.6, -6, 7, 1.25],
]
LAST_STEPS = [False, False, True, False, True]


@pytest.fixture
def load(tmp_path):
    def load(content, task=None, **options):
        path = tmp_path / "log.csv"
        content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_log(path, LogOptions(**options), task or {})

    return load


def steps(log):
    names = ("observation", "action", "reward", "next_observation", "dt")
    return np.column_stack([log.transitions[name] for name in names]).tolist()


def stamps(form):
    start = pd.Timestamp("2024-01-31 23:59:59")
    return CLEAN.assign(time=(start + pd.to_timedelta(CLEAN["time"], "s")).dt.strftime(form))


SAVED = {
    "clean": CLEAN,
    "with an index": CLEAN.to_csv(),
    "semicolons and decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "utf-16 with tabs": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "a title and a footer": f"Plant 4\n\n{CLEAN.to_csv(index=False)}\nEnd of log\n",
    "a repeated header": CLEAN[:4].to_csv(index=False) + CLEAN[4:].to_csv(index=False),
    "other names": CLEAN.set_axis(["Trajectory ID", "Time (s)", "x[0]", "u", "Rewards"], axis=1),
    "a state with its own name": CLEAN.rename(columns={"state": "pressure"}).assign(remarks="checked"),
    "costs": CLEAN.assign(reward=-CLEAN["reward"]).rename(columns={"reward": "cost"}),
    "rates": CLEAN.assign(reward=CLEAN["reward"] / -CLEAN["time"].diff(-1)).rename(columns={"reward": "reward rate"}),
    "rewards on arrival": CLEAN.assign(reward=CLEAN["reward"].shift()),
    "shuffled": CLEAN.sample(frac=1, random_state=0),
    "repeated rows": pd.concat([CLEAN, CLEAN[1:3]]),
    "merged episode cells": CLEAN.assign(episode=["a", "", "", "", "b", "", ""]),
    "time that restarts": CLEAN.drop(columns="episode"),
    "newest first": CLEAN.drop(columns="episode")[::-1],
    "flags for episodes": CLEAN.drop(columns="episode").assign(
        time=[0, 0.5, 2, 2.25, 3, 4, 5.25], truncated=[0, 0, 1, 0, 0, 0, 1]
    ),
    "ISO stamps": stamps("%Y-%m-%dT%H:%M:%S.%f+02:00"),
    "American stamps": stamps("%m/%d/%Y %I:%M:%S.%f %p"),
    "next states": CLEAN.assign(next_state=CLEAN["state"].shift(-1), dt=-CLEAN["time"].diff(-1)).dropna(),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_ordinary_form_gives_the_clean_transitions(load, form):
    log = load(SAVED[form])
    np.testing.assert_allclose(steps(log), STEPS)
    assert log.transitions["truncated"].tolist() == LAST_STEPS
    assert (log.task.objective, log.task.dt, log.warnings) == ("ergodic", pytest.approx(0.9), [])


def test_a_workbook_with_dates_is_counted_in_the_chosen_unit(tmp_path):
    days = pd.Timestamp("2024-02-28") + pd.to_timedelta(CLEAN["time"], "D")
    CLEAN.assign(time=days).to_excel(tmp_path / "log.xlsx", index=False, startrow=2, startcol=1)
    assert steps(load_log(tmp_path / "log.xlsx", LogOptions(time_unit="days"), {})) == STEPS


@settings(derandomize=True, deadline=None, max_examples=20, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.integers(2, 5), min_size=1, max_size=4), st.integers(0, 99))
def test_any_shuffled_episodes_give_what_a_plain_loop_does(load, lengths, seed):
    rng, rows, expected = np.random.default_rng(seed), [], []
    for episode, length in enumerate(lengths):
        own = np.column_stack(
            [np.full(length, episode), rng.uniform(1, 20, length).cumsum(), rng.normal(size=(length, 4))]
        )
        rows += own.tolist()
        expected += [[*now[2:], *after[2:4], after[1] - now[1]] for now, after in pairwise(own)]
    table = pd.DataFrame(rng.permutation(rows), columns=["episode", "t", "x1", "x2", "a", "r"])
    np.testing.assert_allclose(steps(load(table)), expected)


def test_a_horizon_joins_the_observation_and_pays_the_final_reward(load):
    log = load(CLEAN.assign(reward=CLEAN["reward"].fillna(10), time=CLEAN["time"] + 100), {"horizon": 2.25})
    assert (log.task.objective, log.task.time_index) == ("episodic", 0)
    assert log.transitions["observation"][:, 0].tolist() == [0, 0.5, 2, 0, 1]
    assert log.transitions["next_observation"][LAST_STEPS].tolist() == [[2.25, 4], [2.25, 7]]
    assert log.transitions["reward"].tolist() == [-1, -2, 6.5, -5, 4]
    assert log.transitions["terminated"].tolist() == LAST_STEPS


def test_only_flagged_episodes_terminate(load):
    log = load(CLEAN.assign(done=["no", "no", "yes", "no", "no", "no", "no"]), {"discount_rate": 0.5})
    assert (log.task.objective, steps(log)) == ("discounted", STEPS)
    assert log.transitions["terminated"].tolist() == [False, False, True, False, False]


def test_a_last_step_whose_end_is_not_shown_keeps_its_reward(load):
    with pytest.warns(UserWarning, match="final state of 2 episodes"):
        log = load(CLEAN.dropna(), {"horizon": 2.25})
    assert [log.transitions[name].tolist() for name in ("reward", "dt")] == np.transpose(STEPS)[[2, 4]].tolist()
    assert log.transitions["terminated"].tolist() == LAST_STEPS


def test_an_empty_cell_costs_only_the_steps_that_touch_it(load):
    with pytest.warns(UserWarning, match="2 steps of the log, the first from line 2"):
        log = load(CLEAN.assign(state=CLEAN["state"].replace(-2.25, np.nan)))
    assert steps(log) == STEPS[2:]


def test_unused_numbers_and_pauses_are_warned_of(load):
    with pytest.warns(UserWarning, match="not used: speed"):
        load(CLEAN.assign(speed=1.0))
    assert load(CLEAN.assign(speed=1.0), columns={"state": ["Speed", "state"]}).states == ["speed", "state"]
    with pytest.warns(UserWarning, match="line 4 lasts 998"):
        load(CLEAN.assign(time=[0, 0.5, 2, 1000, 0, 1, 2.25]))


@pytest.mark.parametrize(
    ("content", "keywords", "message"),
    [
        ("", {}, "is empty"),
        (CLEAN[:0], {}, "fewer than two rows"),
        (CLEAN.to_csv(index=False, header=False), {}, "add a header"),
        (CLEAN.drop(columns="reward"), {}, "--reward-column"),
        (CLEAN.assign(cost=1), {}, "Several columns could be the log's reward"),
        (CLEAN, {"columns": {"state": ["speed"]}}, "no single column 'speed'"),
        (CLEAN, {"columns": {"state": ["time"], "time": ["time"]}}, "named twice"),
        (CLEAN.assign(action=np.nan), {}, "'action' is empty"),
        (CLEAN.assign(state=[1, 2, "broken", 4, 5, 6, 7]), {}, "'broken' in line 4, column 'state'"),
        (CLEAN.assign(state=[1, 2, np.inf, 4, 5, 6, 7]), {}, "'inf' in line 4"),
        (CLEAN.assign(time=[0, 1, "soon", 3, 0, 1, 2]), {}, "'soon' in line 4 is not a time"),
        (CLEAN.assign(time=[0, 1, 1, 3, 0, 1, 2]), {}, "line 3 and line 4"),
        (CLEAN.drop(columns="episode").assign(time=[0, 1, 3, 2, 4, 5, 6]), {}, "goes back in line 5"),
        (CLEAN.assign(time=[f"0{day}/02/2024" for day in (1, 2, 5, 6, 1, 2, 5)]), {}, "--date-order"),
        (CLEAN.assign(done="maybe"), {}, "true or false"),
        (CLEAN.assign(episode=range(7)), {}, "holds no step"),
        (CLEAN, {"task": {"horizon": 2.0}}, "longer than the horizon"),
        (CLEAN, {"task": {"objective": "discounted"}}, "--discount-rate"),
        (CLEAN, {"task": {"action_low": [1.0], "action_high": [0.0]}}, "lower bound below"),
        (CLEAN, {"time_unit": "days"}, "plain numbers"),
        (CLEAN, {"reading": ReadOptions(sheet="a")}, "not a workbook"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(load, content, keywords, message):
    with pytest.raises(ValueError, match=message):
        load(content, **keywords)
