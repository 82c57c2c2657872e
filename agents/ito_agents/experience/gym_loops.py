"""The Gym engine's two loops: act and step, with or without an update after each step."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ito_agents.core.task import Array, Task
from ito_agents.core.transitions import Parameters, Transitions, row_width
from ito_agents.equations import rules
from ito_agents.equations.rules import LearnerState, Rule, sample_actions
from ito_agents.experience.host.calls import Call, with_carried_tree, with_fixed_tree
from ito_agents.experience.lanes import Lanes
from ito_agents.families import Family

_LONGEST_LIST = 2**12  # steps held as Python's numbers, which take several times the memory of an array's


class Behaviour(NamedTuple):
    """How to act: draw from `policy` at `parameters`. Equal policies share compiled code."""

    policy: Family
    parameters: Parameters


def _act(task: Task, policy: Family, parameters: Parameters, points: Array, noise: Array) -> tuple[None, Array]:
    points = points.reshape(-1, 1 + task.state_size)
    actions = sample_actions(task, policy, parameters, points[:, 0], points[:, 1:], noise.reshape(len(points), -1))
    return None, actions.ravel()


def _act_as_learner(rule: Rule, learner: LearnerState, points: Array, noise: Array) -> tuple[None, Array]:
    return _act(rule.task, rule.method.policy, learner.parameters, points, noise)


def _learn(rule: Rule, learner: LearnerState, rows: Array) -> tuple[LearnerState, Array]:
    batch = Transitions.unpacked(rule.task, rows.reshape(1, -1, row_width(rule.task)))
    return rules.learn_from_step(rule, learner, batch), jnp.zeros(0)


def _learn_and_act(rule: Rule, learner: LearnerState, rows: Array, *inputs: Array) -> tuple[LearnerState, Array]:
    learner, _ = _learn(rule, learner, rows)
    return learner, _act_as_learner(rule, learner, *inputs)[1]


def _finish_batch(rule: Rule, learner: LearnerState, nothing: Array) -> tuple[LearnerState, Array]:
    learner = rule.finish_batch(learner)
    return learner, learner.parameters.multiplier[None]


def _sizes(task: Task, lanes: Lanes) -> tuple[int, int]:
    return lanes.copies * (1 + task.state_size), lanes.copies * task.action_size


def _in_form(lanes: Lanes, noise: np.ndarray) -> Any:
    return noise[:, 0].tolist() if lanes.is_single else noise


class Player:
    """Steps `lanes` under a fixed behaviour."""

    def __init__(self, task: Task, lanes: Lanes, act: Behaviour) -> None:
        self._lanes = lanes
        call = Call(_act, _sizes(task, lanes))
        self._act = with_fixed_tree(call, (task, act.policy), act.parameters, lanes.is_single)

    def play(self, noise: np.ndarray) -> np.ndarray:
        """Packed rows (steps, copies, columns): one step for each row of `noise`, or until no copy is playing."""
        lanes, act, advance, pieces = self._lanes, self._act, self._lanes.advance, []
        for first in range(0, len(noise), _LONGEST_LIST):
            rows = []
            for draw in _in_form(lanes, noise[first : first + _LONGEST_LIST]):
                rows.append(advance(act(lanes.point, draw)[1]))
                if not lanes.playing:
                    break
            pieces.append(np.array(rows, dtype=float).reshape(len(rows), lanes.copies, -1))
            if not lanes.playing:
                break
        return np.concatenate(pieces)


class StepLearner:
    """Steps `lanes`, and updates after every step. The learner's state stays packed until it is asked for."""

    def __init__(self, rule: Rule, lanes: Lanes, learner: LearnerState) -> None:
        rows, inputs = lanes.copies * row_width(rule.task), _sizes(rule.task, lanes)
        calls = (
            Call(_act_as_learner, inputs),
            Call(_learn_and_act, (rows, *inputs)),  # both in one, because a call costs more than the arithmetic
            Call(_learn, (rows,)),
            Call(_finish_batch, (0,)),
        )
        self._lanes, self._host = lanes, with_carried_tree(calls, (rule,), learner, lanes.is_single)
        self._act, self._learn_and_act, self._learn, self._finish_batch = self._host.calls
        self._packed = self._host.pack(learner)

    @property
    def learner(self) -> LearnerState:
        return self._host.unpack(self._packed)

    def play(self, blocks: Iterable[np.ndarray]) -> None:
        """One step for each row of noise in `blocks`, or until no copy is playing."""
        lanes, packed, learn_and_act, advance = self._lanes, self._packed, self._learn_and_act, self._lanes.advance
        draws: Iterator[Any] = (draw for noise in blocks for draw in _in_form(lanes, noise))
        row = advance(self._act(packed, lanes.point, next(draws))[1])
        while lanes.playing and (draw := next(draws, None)) is not None:
            packed, actions = learn_and_act(packed, row, lanes.point, draw)
            row = advance(actions)
        self._packed, _ = self._learn(packed, row)

    def finish_batch(self) -> float:
        """Returns the multiplier for the next episodes."""
        self._packed, (multiplier,) = self._finish_batch(self._packed, [])
        return multiplier
