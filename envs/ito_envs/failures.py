"""Why a step gave a state or a reward that is not finite."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ito_envs.diffusion import EulerMaruyama, Params
from ito_envs.dynamics import MOST_JUMPS, Dynamics


class UndefinedStep(FloatingPointError, ValueError):
    """The diffusion does not say what happens in this step. Nothing has overflowed."""


class StepTooLong(UndefinedStep):
    """More than one jump of a kind is expected in a step."""


def _place(time: float, state: np.ndarray, action: np.ndarray) -> str:
    state_text, action_text = (np.array2string(each, precision=6, threshold=12) for each in (state, action))
    return f"at time {time:g}, in the state {state_text}, under the action {action_text}"


def check_jumps(dynamics: Dynamics, params: Params, time: float, state: np.ndarray, action: np.ndarray) -> None:
    for number, count in enumerate(() if dynamics.irregular else dynamics.expected_jumps(params, time, state, action)):
        if MOST_JUMPS < count < np.inf:
            rate = count / params["dt"]
            raise StepTooLong(
                f"The intensity of jump {number + 1} is {rate:g} {_place(time, state, action)}. A step holds one such "
                f"jump at most, so dt={params['dt']:g} would lose jumps. Use a dt below {1 / rate:.3g}, and lower "
                "still if the intensity can rise further, or bound what raises it."
            )


def _calls(
    dynamics: Dynamics, params: Params, time: float, state: np.ndarray, action: np.ndarray, noise: np.ndarray
) -> Iterator[tuple[str, Callable[[], Any], np.ndarray]]:
    """Each function that the step calls, in order, and the state that it sees."""
    arguments, transition = (params, time, state, action), dynamics.transition
    if dynamics.stop_reward is not None and action[-1] > 0.5:
        yield "stop_reward", partial(dynamics.stop_reward, params, time, state), state
    if dynamics.step_scale is not None:
        yield "step_scale", partial(dynamics.step_scale, *arguments), state
    if isinstance(transition, EulerMaruyama):
        for name in ("drift", "volatility", "reward_rate"):
            yield name, partial(getattr(transition, name), *arguments), state
    else:
        yield "exact_transition", lambda: np.append(*transition(*arguments, noise[: dynamics.brownian_size])), state
    for number, (jump, columns) in enumerate(zip(dynamics.jumps, dynamics.jump_columns, strict=True), 1):
        yield f"intensity of jump {number}", partial(jump.intensity, *arguments), state
        for name in ("size", "reward") if jump.reward else ("size",):
            yield f"{name} of jump {number}", partial(getattr(jump, name), *arguments, noise[columns]), state
    step = dynamics.step(*arguments, noise)
    if dynamics.exit_reward is not None and dynamics.exit is not None and dynamics.exit(params, step.time, step.state):
        yield "exit_reward", partial(dynamics.exit_reward, params, step.time, step.state), step.state
    elif step.terminated:
        yield "terminal_reward", partial(dynamics.terminal_reward, params, step.state), step.state


def failure_of(
    dynamics: Dynamics, params: Params, time: float, state: np.ndarray, action: np.ndarray, noise: np.ndarray
) -> FloatingPointError:
    """The error to raise for one copy whose step, from these arguments, is not finite."""
    try:
        with np.errstate(all="ignore", over="raise"):
            for name, call, seen in _calls(dynamics, params, time, state, action, noise):
                if not np.isfinite(value := call()).all():
                    return UndefinedStep(
                        f"The diffusion's {name} gave {'NaN' if np.isnan(value).any() else 'infinity'} "
                        f"{_place(time, seen, action)}. A step can reach states that the continuous process never "
                        "does, so define it there too, as sqrt(maximum(x, 0)) does for a root."
                    )
            check_jumps(dynamics, params, time, state, action)
    except StepTooLong as error:
        return error
    except (FloatingPointError, OverflowError):
        pass
    return FloatingPointError(
        f"The state or the reward left the finite numbers at time {time + params['dt']:g}: the controlled system is "
        "unstable. Use a stabilising policy, a smaller dt or a smaller max_action."
    )


def step_length_error(dt: float) -> ValueError:
    return ValueError(f"A step came out {dt:g} long. The Diffusion's step_scale must return positive numbers.")
