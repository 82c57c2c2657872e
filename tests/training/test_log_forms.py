"""Logs as loggers, spreadsheets and libraries write them. Each must equal its clean twin, or name the remedy."""

import datetime
import io
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ito_lab.logs.loading import load_log
from ito_lab.logs.options import LogOptions
from ito_lab.tables.request import ReadOptions

FILES = Path(__file__).parent / "logs"
FORMS = json.loads((FILES / "forms.json").read_text())
STEP_OF = {"lvm_step_in_header.lvm": 0.01, "no_time_column.csv": 1.0}

ROWS = 40
STATE, ACTION, REWARD = np.random.default_rng(0).normal(size=(3, ROWS)).round(3)
CLEAN = pd.DataFrame({"time": 900.0 * np.arange(ROWS), "state": STATE, "action": ACTION, "reward": REWARD})
ELAPSED = pd.to_timedelta(CLEAN["time"], "s")
STAMPS = pd.Timestamp("2023-12-31 21:00") + ELAPSED
VALUES = CLEAN.drop(columns="time")


@pytest.fixture
def load(tmp_path):
    def load(content, task=None, **options):
        path = content if isinstance(content, Path) else tmp_path / "log.csv"
        if path is not content:
            path.write_text(content if isinstance(content, str) else content.to_csv(index=False), encoding="utf-8")
        return load_log(path, LogOptions(**options), task or {})

    return load


def assert_same(log, clean):
    assert log.transitions.keys() == clean.transitions.keys()
    for name, rows in clean.transitions.items():
        np.testing.assert_allclose(log.transitions[name], rows, rtol=1e-9, err_msg=name)
    assert log.task.objective == clean.task.objective


@pytest.mark.filterwarnings("ignore:These columns of the log are not used", "ignore:The log does not show the final")
@pytest.mark.parametrize("name", FORMS)
def test_each_stored_form_equals_its_twin(load, name):
    columns = FORMS[name]["columns"]
    if name in STEP_OF:
        with pytest.raises(ValueError, match="with --dt"):
            load(FILES / name, columns=columns)
    assert_same(load(FILES / name, columns=columns, dt=STEP_OF.get(name)), load(FILES / FORMS[name]["clean"]))


def saved_by_numpy(header, **keywords):
    np.savetxt(text := io.StringIO(), CLEAN, header=header, **keywords)
    return text.getvalue()


def stamped(form, stamps=STAMPS):
    return CLEAN.assign(time=stamps.dt.strftime(form))


def local(start, form="%Y-%m-%d %H:%M", minutes=15, zone="Europe/Berlin"):
    return stamped(form, pd.Series(pd.date_range(start, periods=ROWS, freq=f"{minutes}min", tz=zone)))


SAME = {
    "savetxt": saved_by_numpy("time state action reward"),
    "savetxt with commas above spaces": saved_by_numpy("time, state, action, reward"),
    "savetxt with spaces above commas": saved_by_numpy("Plant 4, line 2\ntime state action reward", delimiter=","),
    "savetxt for Octave": saved_by_numpy("time state action reward", comments="% "),
    "units between spaces": saved_by_numpy("time (s) state [m] action reward"),
    "R's row names": CLEAN.set_axis(range(1, ROWS + 1)).to_csv(sep=" ", index_label=False),
    "date and time apart": VALUES.assign(Time=STAMPS.dt.strftime("%I:%M %p"), Date=STAMPS.dt.strftime("%m/%d/%Y")),
    "a date only where it changes": VALUES.assign(
        Date=STAMPS.dt.date.mask(STAMPS.dt.date.duplicated()), Time=STAMPS.dt.time
    ),
    "no year, across its turn": stamped("%m/%d %H:%M:%S"),
    "no year, with names": stamped("%b %d %H:%M:%S"),
    "no year, across February": stamped("%d.%m. %H:%M", pd.Timestamp("2023-02-28 21:00") + ELAPSED),
    "no year, across a leap day": stamped("%d.%m. %H:%M", pd.Timestamp("2024-02-29 21:00") + ELAPSED),
    "no day, across midnight": stamped("%H:%M:%S"),
    "no day, in an episode": stamped("%H:%M:%S").assign(episode=1),
    "one day in either order": stamped("%d/%m/%Y %H:%M", pd.Timestamp("2024-02-01") + ELAPSED),
    "digits alone": stamped("%Y%m%d%H%M%S"),
    "a file's name": stamped("%Y-%m-%d_%H-%M-%S"),
    "ctime": stamped("%a %b %d %H:%M:%S %Y"),
    "an offset in hours": local("2023-10-29", "%Y-%m-%d %H:%M:%S%z").replace({"time": {"00$": ""}}, regex=True),
    "CEST and CET": local("2023-10-29", "%Y-%m-%d %H:%M:%S %Z"),
    "EST and EDT": local("2023-03-12", "%Y-%m-%d %H:%M:%S %Z", zone="America/New_York"),
    "pandas' durations": CLEAN.assign(time=ELAPSED + pd.Timedelta("20h")),
    "Python's durations": CLEAN.assign(time=[str(datetime.timedelta(hours=20, seconds=t)) for t in CLEAN["time"]]),
    "ISO durations": CLEAN.assign(time=ELAPSED.map(pd.Timedelta.isoformat)),
    "hours beyond 24": CLEAN.assign(time=[f"{20 + row // 4}:{15 * (row % 4):02}:00" for row in range(ROWS)]),
    "a time for each channel": CLEAN.assign(**{"time.1": CLEAN["time"] + 0.001, "time.2": CLEAN["time"] + 0.002}),
    "only each step's length": VALUES.assign(dt=900),
    "lists of one": CLEAN.assign(action=[f"[{a}]" for a in ACTION], reward=[f"tensor([{r}])" for r in REWARD]),
    "lists beside decimal commas": CLEAN.assign(state=[f"[{x}]" for x in STATE]).to_csv(sep=";", decimal=","),
    "a minus behind": CLEAN.assign(reward=[f"{abs(r)}{'-' * (r < 0)}" for r in REWARD.tolist()]),
    "date and time apart, and no year": VALUES.assign(Date=STAMPS.dt.strftime("%m/%d"), Time=STAMPS.dt.time),
    "times named after their channels": VALUES.assign(state_time=CLEAN["time"], action_time=CLEAN["time"] + 0.001),
    "a comment below": saved_by_numpy("time state action reward", footer="end of run 5 after 40 rows"),
    "a state called Index": CLEAN.rename(columns={"state": "Index"}),
    "a state called T": CLEAN.rename(columns={"state": "T"}),
    "a state called path": CLEAN.rename(columns={"state": "path"}),
    "a state called controller_load": CLEAN.rename(columns={"state": "controller_load"}),
    "an index that counts": CLEAN.rename(columns={"state": "level"}).assign(Index=range(ROWS)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAME)
def test_a_form_needs_no_option(load, form):
    assert_same(load(SAME[form]), load(CLEAN))


@pytest.mark.parametrize(
    ("content", "named", "remedy"),
    [
        (VALUES, "--dt", {"dt": 900}),
        (stamped("%Y-%m-%d"), "--dt", {"dt": 900}),
        (local("2023-10-29"), "2023-10-29 02:00.*--time-zone", {"time_zone": "Europe/Berlin"}),
        (local("2023-10-29").assign(run=1), "--time-zone", {"time_zone": "Europe/Berlin"}),
        (local("2023-10-29")[::-1], "--time-zone", {"time_zone": "Europe/Berlin"}),
        (local("2023-03-26"), "2023-03-26 03:00.*--time-zone", {"time_zone": "Europe/Berlin"}),
        (local("2023-11-05", zone="America/Denver"), "--time-zone", {"time_zone": "America/Denver"}),
        (stamped("%Y/%j %Hh%M"), "--date-format", {"reading": ReadOptions(date_format="%Y/%j %Hh%M")}),
        (
            stamped("%m/%d %H:%M", pd.Timestamp("2023-01-01 21:00") + ELAPSED),
            "--date-order",
            {"reading": ReadOptions(date_order="mdy")},
        ),
        (
            VALUES.assign(Datum=STAMPS.dt.date, Uhrzeit=STAMPS.dt.time),
            "--time-column",
            {"columns": {"time": ["Datum,Uhrzeit"]}},
        ),
        (CLEAN.assign(time_ms=1000 * CLEAN["time"]), "--time-column", {"columns": {"time": ["time"]}}),
    ],
)
def test_the_remedy_that_is_named_works(load, content, named, remedy):
    with pytest.raises(ValueError, match=named):
        load(content)
    assert_same(load(content, **remedy), load(CLEAN))


def test_hourly_stamps_across_a_change_of_the_clocks(load):
    for night in ("2023-10-29", "2023-03-26"):
        with pytest.raises(ValueError, match="--time-zone"):
            load(local(night, minutes=60))
        assert set(load(local(night, minutes=60), time_zone="Europe/Berlin").transitions["dt"]) == {3600}


def test_an_hour_whose_rows_were_sorted_together_is_left_out(load):
    with pytest.warns(UserWarning, match="8 rows from 2023-10-29 02:00"):
        log = load(local("2023-10-29").sort_values("time", kind="stable"), time_zone="Europe/Berlin")
    np.testing.assert_array_equal(log.transitions["next_observation"][:, 0], np.delete(STATE, [0, *range(8, 17)]))


@pytest.mark.parametrize(("form", "period"), [("%Y%m", "MS"), ("%Y%m%d", "D")])
def test_whole_numbers_that_are_dates(load, form, period):
    dates = pd.Series(pd.date_range("2022-12-01", periods=ROWS, freq=period))
    log = load(stamped(form, dates), time_unit="days")
    assert log.transitions["dt"].tolist() == dates.diff().dt.days[1:].tolist()
    assert set(load(CLEAN.assign(time=202301 + np.arange(ROWS))).transitions["dt"]) == {1}


def test_a_spreadsheet_s_serial_days_are_named_and_can_be_counted_in_seconds(load):
    serial = CLEAN.assign(time=45_000 + CLEAN["time"] / 86_400)
    with pytest.warns(UserWarning, match="count in days, and --time-unit"):
        load(serial)
    assert_same(load(serial, time_unit="seconds"), load(CLEAN))


@pytest.mark.parametrize("number_format", ["[h]:mm:ss", "h:mm:ss"])
def test_a_workbook_s_durations_beyond_a_day(load, tmp_path, number_format):
    book = openpyxl.Workbook()
    book.active.append(list(CLEAN))
    for row in CLEAN.assign(time=(CLEAN["time"] + 72_000) / 86_400).to_numpy().tolist():
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = number_format
    book.save(tmp_path / "log.xlsx")
    assert_same(load(tmp_path / "log.xlsx"), load(CLEAN))


def test_a_workbook_s_date_and_time_apart(load, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", *VALUES])
    for stamp, row in zip(STAMPS, VALUES.to_numpy().tolist(), strict=True):
        book.active.append([stamp.date(), stamp.time(), *row])
    book.save(tmp_path / "log.xlsx")
    assert_same(load(tmp_path / "log.xlsx", columns={"time": ["Time"]}), load(CLEAN))


@pytest.mark.parametrize(
    "written", [str, repr, lambda v: str(list(v)), lambda v: str(tuple(v.tolist())), "{0[0]};{0[1]}".format]
)
def test_lists_in_cells(load, written):
    log = load(CLEAN.assign(state=[written(pair) for pair in np.column_stack([STATE, 2 * STATE])]))
    assert_same(log, load(CLEAN.assign(state1=2 * STATE)))
    assert log.states == ["state[0]", "state[1]"]


def test_lists_that_numpy_broke_into_lines(load):
    states = STATE[:, None] / 7 + np.arange(12)
    log = load(CLEAN.assign(state=list(map(str, states))))
    np.testing.assert_allclose(log.transitions["observation"], states[:-1], atol=1e-7)


ENDS, CUTS = np.arange(ROWS) == 9, np.arange(ROWS) == 24


@pytest.mark.filterwarnings("ignore:The log does not show the final")
@pytest.mark.parametrize(
    "flags",
    [
        {"terminations": ENDS, "truncations": CUTS},
        {"dones": ENDS | CUTS, "timeouts": CUTS},
        {"done": ENDS | CUTS, "terminated": ENDS},
        {"is_terminal": ENDS, "is_last": ENDS | CUTS},
        {"terminals": [f"{flag:.18e}" for flag in 1.0 * ENDS], "TimeLimit.truncated": CUTS},
        {"terminal": ENDS, "episode_starts": np.roll(ENDS | CUTS, 1)},
    ],
    ids=" ".join,
)
def test_flags_under_other_names(load, flags):
    assert_same(load(CLEAN.assign(**flags)), load(CLEAN.assign(terminated=ENDS, truncated=CUTS)))


def test_an_unknown_flag_is_named_and_can_be_chosen(load):
    with pytest.warns(UserWarning, match="end no episode: over.*--truncated-column"):
        load(CLEAN.assign(over=CUTS))
    assert_same(load(CLEAN.assign(over=CUTS), columns={"truncated": ["over"]}), load(CLEAN.assign(truncated=CUTS)))


def test_a_counter_of_steps_shows_the_episodes_of_a_log_without_times(load):
    steps = np.arange(ROWS) % 20
    assert_same(load(VALUES.assign(step=steps), dt=0.5), load(CLEAN.assign(time=steps / 2)))


@pytest.mark.parametrize(
    ("name", "factor"),
    [("total_cost", -1), ("EnergyCosts (EUR)", -1), ("concentrate", 1), ("cost_rate", -900), ("flow rate", 900)],
)
def test_the_reward_s_name_counts_in_whole_words(load, name, factor):
    log = load(CLEAN.rename(columns={"reward": name}), columns={"reward": [name]})
    np.testing.assert_allclose(log.transitions["reward"], factor * REWARD[:-1])


@pytest.mark.parametrize("name", ["profit_after_costs", "totalcost", "loss"])
def test_a_name_that_leaves_the_sign_open_is_refused(load, name):
    table, columns = CLEAN.rename(columns={"reward": name}), {"reward": [name]}
    with pytest.raises(ValueError, match="--reward-kind"):
        load(table, columns=columns)
    for kind, sign in (("gain", 1), ("cost", -1)):
        assert load(table, columns=columns, reward_kind=kind).transitions["reward"][0] == sign * REWARD[0]


def test_no_night_is_a_step(load):
    hours = np.arange(ROWS) // 8 * 24 + np.arange(ROWS) % 8
    days = CLEAN.assign(time=hours, episode=hours // 24)
    for task in ({}, {"horizon": 7.0}):
        with pytest.warns(UserWarning, match="4 pauses.*line 9 lasts 17.*--max-gap"):
            assert_same(load(days.drop(columns="episode"), task), load(days, task))
    assert load(days.drop(columns="episode"), max_gap=20).transitions["dt"].max() == 17


def test_a_pause_within_a_horizon_keeps_the_clock_and_ends_nothing(load):
    with pytest.warns(UserWarning, match="1 pause"):
        log = load(CLEAN.assign(time=500 + np.arange(ROWS) + 61 * (np.arange(ROWS) > 19)), {"horizon": 100.0})
    assert log.transitions["observation"][18:20, 0].tolist() == [18, 81]
    assert np.flatnonzero(log.transitions["terminated"]).tolist() == [ROWS - 3]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time,state,action,reward\n0,[1, 2],0.5,1\n1,[3, 4],0.5,1\n", {}, "line 2 has more cells"),
        ("time water level action reward x\n0 1 2 3 4\n1 2 3 4 5\n", {}, "6 words"),
        (CLEAN.assign(time=[f"2024-01-01 10:{m:02} {'CET' if m else 'JST'}" for m in range(ROWS)]), {}, "mix zones"),
        (pd.concat([CLEAN, 2 * CLEAN["time"]], axis=1), {}, "common times"),
        (local("2023-01-01"), {"time_zone": "Berlin"}, "such as Europe/Berlin"),
        (VALUES, {"dt": 0}, "--dt must be a positive"),
        (pd.concat([CLEAN] * 10), {"most_rows": 100}, "the limit is 100 rows"),
    ],
)
def test_what_cannot_be_read_right_is_refused(load, content, options, message):
    with pytest.raises(ValueError, match=message):
        load(content, **options)


@pytest.mark.parametrize(
    ("step", "form"), [("10s", "%H%M%S"), ("15min", "%H%M"), ("1D", "%Y%m%d")], ids=["seconds", "minutes", "days"]
)
@pytest.mark.parametrize("kind", [int, float])
def test_stamps_that_were_saved_as_numbers(load, step, form, kind):
    stamps = pd.date_range("2023-12-31 23:58", periods=ROWS, freq=step)
    log = load(VALUES.assign(time=stamps.strftime(form).astype(kind)))
    assert (log.transitions["dt"] == pd.Timedelta(step).total_seconds()).all()


def test_plain_times_that_could_be_times_of_day_stay_numbers(load):
    assert (load(VALUES.assign(time=50 * np.arange(ROWS))).transitions["dt"] == 50).all()


@pytest.mark.filterwarnings("ignore:The log does not show the final")
@pytest.mark.parametrize("name", ["episode_done", "done_flag", "ep_terminated", "episode_ended"])
def test_a_flag_is_known_with_a_word_around_it(load, name):
    flags = (np.arange(ROWS) % 10 == 9).astype(int)
    assert_same(load(CLEAN.assign(**{name: flags})), load(CLEAN.assign(terminated=flags)))


def test_a_column_that_may_end_episodes_is_named(load):
    with pytest.warns(UserWarning, match="end no episode: reset"):
        load(CLEAN.rename(columns={"state": "level"}).assign(reset=(np.arange(ROWS) % 10 == 9).astype(int)))


@pytest.mark.parametrize("name", ["cost_per_hour", "Cost (EUR/h)", "reward [1/s]"])
def test_a_reward_with_a_unit_of_time_is_not_silently_an_amount(load, name):
    with pytest.warns(UserWarning, match="--reward-is-rate"):
        load(CLEAN.rename(columns={"reward": name}), columns={"reward": [name]})


def test_a_row_that_pushes_its_remark_beyond_the_header_is_refused(load):
    lines = CLEAN.assign(remark="ok").to_csv(index=False).splitlines()
    assert_same(load("\n".join([*lines[:9], lines[9] + ", all well", *lines[10:]])), load(CLEAN))
    with pytest.raises(ValueError, match="line 10 has more cells than its header"):
        load("\n".join([*lines[:9], lines[9].replace(".", ",", 1), *lines[10:]]))


def test_steps_of_exponential_length_hold_no_pause_but_a_true_one(load):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(5000, 3)), columns=VALUES.columns)
    time = rng.exponential(size=5000).cumsum()
    assert len(load(table.assign(time=time)).transitions["dt"]) == 4999
    with pytest.warns(UserWarning, match="at 1 pause"):
        load(table.assign(time=time + 30 * (np.arange(5000) > 2000)))
