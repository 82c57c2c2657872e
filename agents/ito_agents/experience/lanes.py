"""Any `Env` or `VectorEnv`, in any autoreset mode, as copies that step side by side."""

import math
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from ito_agents.core.precision import as_caller
from ito_agents.core.task import Task, ergodic_termination
from ito_agents.core.transitions import Transitions
from ito_agents.experience.autoreset import autoreset_mode, cancel_autoresets, keeps_autoresets
from ito_agents.experience.clocks import bad_length, checked_step, step_length, with_float_lengths

_ROUNDING = 1e-9  # by which the lengths of an episode's steps may add up to less than the horizon
_CHECKED_STEPS = 8  # at first, in which the environment's clock is compared with its metadata


class Position(NamedTuple):
    time: np.ndarray
    state: np.ndarray


class Lanes:
    """The copies of `env`: `reset` them, then `step` from each `position`. One whose episode ends starts another.

    `point` and `advance` are `position` and `step` in a packed form, with a row of numbers for each copy.
    """

    copies: int
    point: Any  # each copy's time and state
    playing = True  # whether any copy is still in the episode that `play_one_episode` began
    counts: Any  # each copy's steps in its episode
    _overtime: Any  # by how much they were longer than the task's dt
    memory: Any = None  # that of the policy which plays, if it has one
    transitions = 0  # how many valid ones have been handed out

    def __new__(cls, env: Any = None, *others: Any) -> "Lanes":
        kind = _ManyCopies if isinstance(env, gym.vector.VectorEnv) else _OneCopy
        return super().__new__(kind if cls is Lanes else cls)

    def __init__(self, env: Any, task: Task, obeys_reset_mask: bool = False) -> None:
        """A vector environment that is known to restart chosen copies is spared its filler steps."""
        self._env, self._task = env, task
        self._step, self._reset = as_caller(with_float_lengths(env)), as_caller(env.reset)
        self._obeys_reset_mask = obeys_reset_mask or hasattr(env, "simulator")
        self._all_fresh, self._filler = False, np.zeros(getattr(env, "num_envs", 1), dtype=bool)
        self._once, self._most_steps, self._latest = False, -1, math.inf

    @property
    def position(self) -> Position:
        """Where each copy acts next."""
        points = np.array(self.point)
        return Position(time=points[:, 0], state=points[:, 1:])

    def step(self, actions: np.ndarray) -> Transitions:
        """One step of every copy, under `actions` (copies, action_size). The leading axis is that of the copies."""
        rows = self.advance(np.asarray(actions, dtype=float).reshape(self.copies, -1))
        return Transitions.unpacked(self._task, np.array(rows))

    def play_one_episode(self, most_steps: int | None = None, copies: int | None = None) -> None:
        """Put every copy at a start, and cut its episode after `most_steps` or at the horizon.

        What a copy does after that episode is not `valid`, nor is anything beyond the first `copies`.
        """
        if not self._all_fresh:  # if all have just restarted, a second reset would skip episodes
            self.reset()
        self._once, self._most_steps, self.playing = True, most_steps or -1, True
        if self._task.horizon is not None:
            self._latest = self._task.horizon * (1 - _ROUNDING)

    def move_to(self, states: np.ndarray, counts: Any, times: Any, rng: np.random.Generator) -> None:
        """Resume an environment that offers its simulator."""
        self.reset(seed=0)
        core, layer = self._env.unwrapped, self._env
        if isinstance(self, _OneCopy):
            states, counts, times = states[0], int(counts[0]), float(times[0])
        core.np_random = rng
        core.move_to(states, counts, times)
        while isinstance(layer, gym.Wrapper):
            if isinstance(layer, gym.wrappers.TimeLimit):
                layer._elapsed_steps = counts
            layer = layer.env
        self.counts, self._overtime = counts, times - counts * self._task.dt
        self.point = self._locate(core.simulator.dynamics.observe(core.simulator.params, times, states))

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        """Start an episode in every copy."""
        raise NotImplementedError

    def restart(self, mask: np.ndarray) -> None:
        """Abandon the episodes of the copies in `mask`, which has one flag for each, and start others.

        A vector environment that is not known to restart chosen copies restarts them all.
        """
        if np.all(mask):
            self.reset()

    def advance(self, actions: np.ndarray) -> Any:
        """`step`, with each copy's transition packed into a row."""
        raise NotImplementedError

    def _checked_step(self, actions: Any) -> Any:
        if self._filler[0]:
            return self._step(actions)
        return checked_step(self._env, self._task, lambda: self._step(actions), self.position.time[0])

    def _locate(self, observations: Any) -> Any:
        raise NotImplementedError


def _wild_actions() -> FloatingPointError:
    return FloatingPointError("the policy's actions are no longer finite")


class _OneCopy(Lanes):
    """It works on floats: on so few numbers, NumPy would cost more than the environment."""

    copies = 1

    def __init__(self, env: Any, task: Task, obeys_reset_mask: bool = False) -> None:
        super().__init__(env, task, obeys_reset_mask)
        self._last_step = task.horizon_steps
        self._bounds = list(zip(task.action_low or (), task.action_high or (), strict=True))
        self._dtype = np.dtype(task.action_dtype)
        self._is_plain = not task.is_discrete and task.action_shape == (task.action_size,) and self._dtype.kind == "f"

    def _locate(self, observations: Any) -> tuple[list[float]]:
        values, index = np.asarray(observations).ravel().tolist(), self._task.time_index
        values.insert(0, self.counts * self._task.dt + self._overtime if index is None else values.pop(index))
        return (values,)

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        observation, _ = self._reset(seed=seed, options=options or None)
        if np.size(observation) != self._task.observation_size:
            raise ValueError(
                f"reset returned an observation of shape {np.shape(observation)}, but the environment's "
                f"observation_space has the shape {self._task.observation_shape}. Make the two agree."
            )
        self.counts, self._overtime, self._all_fresh = 0, 0.0, True
        self.point = self._locate(observation)

    def _for_env(self, action: list[float]) -> Any:
        for entry, (low, high) in zip(action, self._bounds):  # noqa: B905 (a keyword would double this loop's cost)
            if not low < entry < high:
                break
        else:
            if self._is_plain:
                return np.array(action, self._dtype)
        if not all(map(math.isfinite, action)):
            raise _wild_actions()
        return self._task.for_env(np.array([action]))[0]

    def advance(self, actions: np.ndarray) -> tuple[list[float]]:
        (action,) = actions.tolist()
        step = self._step if self.transitions >= _CHECKED_STEPS else self._checked_step
        observation, reward, terminated, truncated, info = step(self._for_env(action))
        self.counts += 1
        self.transitions += 1
        dt = self._task.dt
        if "dt" in info:
            dt = step_length(info["dt"])
            self._overtime += dt - self._task.dt
        if self._overtime:
            is_last = self.counts * self._task.dt + self._overtime >= self._latest
        else:
            is_last = self._once and self.counts == self._last_step
        before, self.point, self._all_fresh = self.point[0], self._locate(observation), False
        if type(reward) is not float:
            reward = np.asarray(reward, dtype=float).item()
        ended = terminated or truncated or is_last or self.counts == self._most_steps
        row = [*before, *action, reward, *self.point[0], dt, 1.0 if terminated else 0.0, 1.0 if ended else 0.0, 1.0]
        if ended:
            if terminated and self._task.objective == "ergodic":
                raise ergodic_termination()
            if terminated or truncated:
                self.reset()
            self.playing = not self._once
        return (row,)


class _ManyCopies(Lanes):
    def __init__(self, env: Any, task: Task, obeys_reset_mask: bool = False) -> None:
        super().__init__(env, task, obeys_reset_mask)
        self.copies = env.num_envs
        self._mode = autoreset_mode(env)
        self._takes_fillers = self._mode is AutoresetMode.NEXT_STEP and not self._obeys_reset_mask
        self._in_play = np.ones(self.copies, dtype=bool)
        self._is_new = True

    def _locate(self, observations: Any) -> np.ndarray:
        rows = np.asarray(observations, dtype=np.float64).reshape(self.copies, -1)
        return np.column_stack(self._task.split(rows, self.counts * self._task.dt + self._overtime))

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        if self._is_new and keeps_autoresets(self._env):  # whoever used it last may have left any copy at an end
            self._reset(seed=seed, options=options or None)
            self._filler[:] = True
        cancel_autoresets(self._env, self._filler)
        observations, _ = self._reset(seed=seed, options=options or None)
        self.counts, self._overtime = np.zeros(self.copies, dtype=np.int64), np.zeros(self.copies)
        self._filler[:], self._all_fresh, self._is_new = False, True, False
        self.point = self._locate(observations)

    def restart(self, mask: np.ndarray) -> None:
        mask = np.array(mask, dtype=bool)
        is_separate = isinstance(self._env.unwrapped, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv)
        can_choose = self._obeys_reset_mask or is_separate or self._mode is AutoresetMode.DISABLED
        if mask.all() or (mask.any() and not can_choose):
            self.reset()
        elif mask.any():
            cancel_autoresets(self._env, mask & self._filler)
            self.counts[mask], self._overtime[mask], self._filler[mask] = 0, 0.0, False
            self.point = self._locate(self._reset(options={"reset_mask": mask})[0])

    def play_one_episode(self, most_steps: int | None = None, copies: int | None = None) -> None:
        super().play_one_episode(most_steps)
        self._in_play = np.arange(self.copies) < (copies or self.copies)

    def _lengths(self, info: dict[str, Any], ended: np.ndarray) -> np.ndarray:
        dt = np.full(self.copies, self._task.dt)
        restarted = ended & (self._mode is AutoresetMode.SAME_STEP)
        for source, stepped in ((info, ~(restarted | self._filler)), (info.get("final_info", {}), restarted)):
            if "dt" in source:
                mask = stepped & source.get("_dt", True)
                try:
                    dt[mask] = np.broadcast_to(np.ravel(source["dt"]), self.copies)[mask]
                except (TypeError, ValueError):
                    raise bad_length(source["dt"]) from None
                if not (is_fine := (dt > 0) & (dt < math.inf)).all():
                    raise bad_length(dt[~is_fine][0].item())
        return dt

    def advance(self, actions: np.ndarray) -> np.ndarray:
        task, actions = self._task, actions.reshape(self.copies, -1)
        if not np.isfinite(actions).all():
            raise _wild_actions()
        step = self._step if self.transitions >= _CHECKED_STEPS * self.copies else self._checked_step
        observations, reward, terminated, truncated, info = step(task.for_env(actions))
        terminated = np.array(terminated, dtype=bool).reshape(self.copies)
        if task.objective == "ergodic" and terminated.any():
            raise ergodic_termination()
        ended, valid = terminated | np.asarray(truncated), ~self._filler
        dt = self._lengths(info, ended)
        self.counts += valid
        self._overtime += dt - task.dt
        before, self.point, self._all_fresh = self.point, self._locate(observations), False
        after, closed = self.point, ended
        if self._once:
            is_late = self.counts * task.dt + self._overtime >= self._latest
            is_last = np.where(self._overtime != 0, is_late, self.counts == (task.horizon_steps or -1))
            closed, valid = ended | is_last | (self.counts == self._most_steps), self._in_play
            self._in_play = valid & ~closed
            self.playing = bool(self._in_play.any())
        self._filler = ended & self._takes_fillers
        if ended.any():
            if self._mode is AutoresetMode.SAME_STEP:
                after = self._locate([info["final_obs"][i] if end else observations[i] for i, end in enumerate(ended)])
            self._follow_ends(ended, observations)
        self.transitions += int(np.count_nonzero(valid))
        return np.column_stack((before, actions, reward, after, dt, terminated, closed, valid))

    def _follow_ends(self, ended: np.ndarray, observations: Any) -> None:
        self.counts[ended], self._overtime[ended] = 0, 0.0
        if self._mode is AutoresetMode.SAME_STEP:
            self.point, self._all_fresh = self._locate(observations), bool(ended.all())
        elif ended.all() or not self._takes_fillers:
            self.restart(ended)


def reset_options(task: Task, multiplier: Any, first_episode: int) -> dict[str, Any]:
    options: dict[str, Any] = {} if task.target is None else {"multiplier": float(multiplier)}
    return {**options, "episode": first_episode} if task.ordered_episodes else options
