"""Models whose equations are known: an environment's own simulator, and any model under another reward."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from ito_agents.core.task import Array, read_task
from ito_agents.experience.connection import simulator_obstacle
from ito_agents.models.model import Identity, Model, Parameterised, Step
from ito_agents.networks.positions import is_control


class SimulatorModel(Parameterised):
    """The pure functions that an environment offers. Only planning may read them."""

    _arrays = "_params"

    def __init__(self, env: Any) -> None:
        task = read_task(env)
        self.task = task if task.risk_level is None else replace(task, discount_rate=0.0)  # the state's sum has it
        # Without controls a step in the reward moves no action. Under a risk, what is paid has only a kink.
        self.has_smooth_reward = not is_control(task).any() or task.risk_level is not None
        if reason := simulator_obstacle(env, may_skip_watchers=True):
            raise ValueError(
                f"plan needs the equations, and {reason}. Plan on the environment inside, write a Model, or learn "
                "from transitions with FittedActorCritic."
            )
        if task.history_steps:
            raise ValueError("The noise is a recorded history, which has no known law. Plan on fit_model's result.")
        simulator, self._key = (
            env.unwrapped.simulator,
            Identity(self),
        )  # a function may read a variable that changes later
        self._dynamics, self.noise_size = simulator.dynamics, simulator.dynamics.noise_size
        self._params = (
            simulator.params if task.target is None else simulator.with_multiplier(simulator.params, task.target)
        )

    def start(self, noise: Array) -> Array:
        return self._dynamics.start(self._params, noise)

    def _taken(self, action: Array) -> Array:
        return self._dynamics.chosen(action) if self.task.is_discrete else action

    def step(self, time: Array, state: Array, action: Array, noise: Array) -> Step:
        action = self._taken(action)
        step = self._dynamics.step(self._params, time, state, action, noise)
        return Step(
            step.state,
            step.reward,
            step.terminated,
            step.dt,
            self._dynamics.shock(self._params, time, state, action, noise),
        )

    def observe(self, state: Array) -> Array:
        return self._dynamics.observe(self._params, 0.0, state)[..., int(self.task.time_index is not None) :]

    def observed(self, states: np.ndarray) -> np.ndarray:
        return self.observe(states)  # its functions take NumPy's batches too

    def starts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.array(self.start(rng.standard_normal((count, self.noise_size))))

    def branches(self, time: Array, state: Array, action: Array, noise: Array) -> Sequence[tuple[Array, Step]]:
        cases = self._dynamics.jump_cases(self._params, time, state, self._taken(action), noise)
        return [(chance, self.step(time, state, action, rigged)) for chance, rigged in cases]

    @property
    def step_length(self) -> Array:
        return self._params["dt"]

    def merged(self, steps: int) -> Model:
        steps = max(each for each in range(1, steps + 1) if (self.task.horizon_steps or each) % each == 0)
        return self.tree_unflatten(self._key, [{**self._params, "dt": steps * self.task.dt}])


class Repaid(Parameterised):
    """`model`, earning `reward_rate(observation, action)` and no lump sums."""

    _arrays = "_model"

    def __init__(self, model: Model, reward_rate: Callable[[Array, Array], Array]) -> None:
        if not callable(reward_rate):
            raise ValueError(
                f"reward_rate must be a function of an observation and an action, not {reward_rate!r:.60}."
            )
        if model.task.has_multiplier or not is_control(model.task).all():
            raise ValueError("reward_rate cannot replace the rewards of a constraint, a risk, a stop or choices.")
        self._model, self._rate, self.task, self.noise_size = model, Identity(reward_rate), model.task, model.noise_size
        self.visited, self.start_time, self._key = model.visited, model.start_time, Identity(self)
        self.front = model.front

    def _repaid(self, step: Step, time: Array, state: Array, action: Array) -> Step:
        task = self.task if self.front is None else self.front.task
        seen = self.observe(state)[: task.state_size]
        seen = seen if task.time_index is None else jnp.insert(seen, task.time_index, time)
        rate = jnp.asarray(self._rate.owner(seen.reshape(task.observation_shape), action.reshape(task.action_shape)))
        if rate.size != 1:
            raise ValueError(f"reward_rate gets one observation and one action. Return one number, not {rate.shape}.")
        reward = rate.reshape(()) * (self.step_length if step.dt is None else step.dt)
        return step._replace(reward=reward, shock=step.shock and (step.shock[0], 0.0))

    def step(self, time: Array, state: Array, action: Array, noise: Array) -> Step:
        return self._repaid(self._model.step(time, state, action, noise), time, state, action)

    def branches(self, time: Array, state: Array, action: Array, noise: Array) -> Sequence[tuple[Array, Step]]:
        cases = self._model.branches(time, state, action, noise)
        return [(chance, self._repaid(step, time, state, action)) for chance, step in cases]

    def start(self, noise: Array) -> Array:
        return self._model.start(noise)

    def observe(self, state: Array) -> Array:
        return self._model.observe(state)

    def observed(self, states: np.ndarray) -> np.ndarray:
        return self._model.observed(states)

    @property
    def step_length(self) -> Array:
        return self._model.step_length

    @property
    def trusted_actions(self) -> tuple[np.ndarray, np.ndarray]:
        return self._model.trusted_actions

    @property
    def trusted_states(self) -> tuple[Array, Array]:
        return self._model.trusted_states

    def merged(self, steps: int) -> Model:
        return self.tree_unflatten(self._key, [self._model.merged(steps)])

    def variant(self, rng: np.random.Generator) -> Model:
        return self.tree_unflatten(self._key, [self._model.variant(rng)])
