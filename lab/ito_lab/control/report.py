"""What can be known of a controller before it is switched on."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtrit

from ito_agents.core.precision import in_float64
from ito_agents.networks.positions import action_ranges
from ito_lab.console import command_line
from ito_lab.control.folder import FORMAT_VERSION, ControlRun
from ito_lab.control.formula import Formula
from ito_lab.files import json_text
from ito_lab.rendering import new_figure, plot_text, png, terminal_table
from ito_lab.tables.request import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS, _MOST_PHASE_STEPS = 5000, 2000
_SET_POINT_STEP, _LOAD_STEP = 0.25, 0.1  # of a range
_POOR_FORECAST, _FAR = 0.7, 0.25  # of a reading's spread; of its range in the log


class ControlReport:
    @in_float64
    def __init__(self, run: ControlRun, controller: Any, cost: Callable[[Any, Any], Any], model: Any) -> None:
        self._run, self._controller, self._response_time = run, controller, model.response_time
        self._phase = min(round(model.settling_time / run.plant.task.dt), _MOST_PHASE_STEPS)
        plant, rows = run.plant, run.plant.rows
        self._first, self._forecast = plant.free_run()
        self._real = rows.next_state[self._first :][: len(self._forecast), : plant.readings]
        self._errors = np.sqrt(np.mean((self._forecast - self._real) ** 2, axis=0))
        self._spreads = rows.state[:, : plant.readings].std(axis=0)
        logged = np.hstack([rows.state, self._set_points()])[:_MOST_ROWS]
        self._replayed, actions = plant.closed_loop(controller, logged[:, plant.readings :])
        lengths = rows.dt[:_MOST_ROWS]
        self._logged_cost = float(np.average(cost(logged, rows.action[:_MOST_ROWS]), weights=lengths))
        self._cost, *others = np.average(cost(self._replayed, actions), axis=0, weights=lengths).tolist()
        self._margin = float(stdtrit(len(others) - 1, 0.975) * np.std(others, ddof=1))
        self._response = plant.closed_loop(controller, *self._steps())

    def _set_points(self) -> np.ndarray:
        """In each row of the log: its own, within their ranges, or else the middles of those."""
        run = self._run
        seen, logged = run.transitions["observation"], run.logged.names["set_point"]
        found = [
            seen[:, len(run.logged.measured) + logged.index(name)].clip(min(ends), max(ends))
            if name in logged
            else np.mean(ends)
            for name, ends in run.aim.set_points.items()
        ]
        return np.array([np.broadcast_to(each, len(seen)) for each in found]).reshape(len(found), len(seen)).T

    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and the loads of phases: a start, a step of each set point in turn, and a load of each sign."""
        plant, ranges = self._run.plant, np.reshape(list(self._run.aim.set_points.values()), (-1, 2))
        raised = np.tri(len(ranges) + 3, len(ranges), -1) * _SET_POINT_STEP * np.ptp(ranges, axis=1)
        inputs = np.tile(plant.rows.state[:, plant.readings :].mean(axis=0), (len(raised), 1))
        loads = np.zeros((len(raised), plant.task.action_size))
        loads[-2:] = np.outer([_LOAD_STEP, -_LOAD_STEP], action_ranges(plant.task))
        return np.hstack([inputs, ranges.mean(axis=1) + raised]).repeat(self._phase, 0), loads.repeat(self._phase, 0)

    def warnings(self) -> list[str]:
        """Those of the report itself."""
        run, found = self._run, []
        rows, names, count = run.plant.rows, run.logged.measured, run.plant.readings
        for name, values in list(zip(names, rows.state.T, strict=True))[count:]:
            if np.ptp(values) == 0:
                found.append(
                    f"{name} never varies in the log, so its effect is unknown, and the controller takes it to be "
                    f"{values[0]:g}. Record a log in which it changes."
                )
        for index, name in enumerate(names[:count]):
            low, high, reached = rows.state[:, index].min(), rows.state[:, index].max(), self._replayed[:, 0, index]
            if not self._errors[index] <= _POOR_FORECAST * self._spreads[index]:
                found.append(
                    f"From the actions alone, the model forecasts {name} poorly: it errs by {self._errors[index]:.3g}, "
                    f"and {name} has a spread of {self._spreads[index]:.3g}. Either unmeasured disturbances move it "
                    "much, or the model is wrong. Look at free_run.png, and record larger steps of the actions."
                )
            if (beyond := np.maximum(low - reached, reached - high)).max() > _FAR * (high - low):
                found.append(
                    f"The controller takes {name} to {reached[beyond.argmax()]:.4g}, and the log has it from {low:.4g} "
                    f"to {high:.4g}. There the model is a guess. Record a log that goes there."
                )
        seen, actions = (each[self._phase - 1 :: self._phase, 0][-3:] for each in self._response)
        has_room = ((actions > run.plant.task.action_low) & (actions < run.plant.task.action_high)).all(axis=1)
        left = np.abs(seen - seen[0])[has_room, :count].max(axis=0, initial=0)
        found += [
            f"On the model, a lasting load of a tenth of the actions' range moves {name} by {moved:.3g} for good, "
            "though no action is at a bound. Look at step.png before you switch this controller on."
            for name, moved, spread in zip(names, left, self._spreads, strict=False)
            if name in Formula(run.aim.cost).names and moved > _FAR * spread
        ]
        if not self._cost + self._margin < self._logged_cost:
            found.append("The log does not show that the new controller costs less than the logged one.")
        return found

    def result(self, folder: Path) -> dict[str, Any]:
        run, task = self._run, self._controller.task
        return {
            "log": run.logged.sources,
            "steps": len(run.plant.rows.dt),
            "seed": run.aim.seed,
            "cost": run.aim.cost,
            "observation": run.observation_names,
            "action": run.logged.names["action"],
            **{name: getattr(task, name) for name in ("dt", "action_low", "action_high", "discount_rate")},
            "hidden_states": run.plant.hidden_states,
            "response_time": self._response_time,
            "free_run_error": dict(zip(run.logged.names["state"], self._errors, strict=True)),
            "logged_cost": self._logged_cost,
            "estimated_cost": self._cost,
            "estimated_interval": [self._cost - self._margin, self._cost + self._margin],
            "warnings": [*run.logged.warnings, *self._controller.notes, *self.warnings()],
            "folder": folder,
        }

    def result_text(self, folder: Path) -> str:
        return json_text({"format_version": FORMAT_VERSION, **self.result(folder)})

    def summary(self, folder: Path) -> str:
        run, task, (low, high) = self._run, self._controller.task, self.result(folder)["estimated_interval"]
        errors = zip(run.logged.names["state"], self._errors.tolist(), self._spreads.tolist(), strict=True)
        costs = [["logged", self._logged_cost, ""], ["new, estimated", self._cost, f"{low:.4g} to {high:.4g}"]]
        bounds = zip(run.logged.names["action"], task.action_low, task.action_high, strict=True)
        return "\n\n".join(
            [
                f"A model of {len(run.plant.rows.dt):,} steps, with "
                f"{counted(run.plant.hidden_states, 'hidden state')}. "
                f"In the log's unit of time, it responds in about {self._response_time:.3g}, and the discount rate is "
                f"{task.discount_rate:.3g}.",
                terminal_table(["free run on unseen rows", "error", "spread in the log"], list(errors)),
                terminal_table(["controller", "cost per unit of time", "95% interval"], costs)
                + "".join(
                    f"\nThe log has no column for {name}, so both costs take it as {np.mean(ends):g}, whatever the "
                    "logged controller aimed at."
                    for name, ends in run.aim.set_points.items()
                    if name not in run.logged.names["set_point"]
                ),
                f"Call the controller at intervals of {task.dt:.3g} with: {', '.join(run.observation_names)}. "
                "It returns: "
                + ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in bounds)
                + f".\nTo export it: {command_line('itogym', 'export', folder, 'controller.onnx')}",
            ]
        )

    def _panels(self, names: list[str], title: str) -> tuple["Figure", Any]:
        figure = new_figure(8, 1 + 1.8 * len(names))
        panels = figure.subplots(len(names), squeeze=False, sharex=True)[:, 0]
        for axes, name in zip(panels, names, strict=True):
            axes.set_ylabel(plot_text(name))
        panels[-1].set_xlabel("time")
        figure.suptitle(title)
        return figure, panels

    def _free_run_figure(self) -> "Figure":
        names, rows = self._run.logged.names, self._run.plant.rows
        figure, panels = self._panels(
            names["state"] + names["action"], "The model's free run, on rows that it has not seen"
        )
        shown = slice(max(0, self._first - _MOST_ROWS), self._first + len(self._forecast))
        times = rows.dt.cumsum()
        for axes, logged in zip(panels, [*rows.next_state.T[: len(self._errors)], *rows.action.T], strict=True):
            axes.plot(times[shown], logged[shown], color="0.6", label="logged")
        for axes, forecast in zip(panels, self._forecast.T, strict=False):
            axes.plot(times[self._first : shown.stop], forecast, color="C0", label="model, from the actions alone")
        panels[0].legend()
        return figure

    def _step_figure(self) -> "Figure":
        run, (seen, actions) = self._run, self._response
        names, times = run.logged.names, run.plant.task.dt * np.arange(len(seen))
        title = f"On the model: a start, {'a step of each set point, ' * bool(run.aim.set_points)}and two loads"
        figure, panels = self._panels(names["state"] + names["action"], title)
        curves = np.concatenate([seen[..., : run.plant.readings], actions], axis=-1)
        for axes, each in zip(panels, np.moveaxis(curves, -1, 0), strict=True):
            axes.plot(times, each[:, 0], color="C0", label="the fit")
            axes.fill_between(times, *np.quantile(each[:, 1:], [0.05, 0.95], axis=1), alpha=0.3, label="its errors")
        for index, name in enumerate(run.aim.set_points, len(run.logged.measured)):
            nearest = np.abs(seen[:, 0, : run.plant.readings] - seen[:, 0, [index]]).mean(axis=0).argmin()
            panels[nearest].plot(times, seen[:, 0, index], "--", color="C1", label=plot_text(name))
            panels[nearest].legend()
        panels[0].legend()
        return figure

    def pictures(self) -> dict[str, bytes]:
        return {"free_run.png": png(self._free_run_figure()), "step.png": png(self._step_figure())}
