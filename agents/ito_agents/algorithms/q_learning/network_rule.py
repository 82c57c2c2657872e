"""q-learning with networks, in single precision.

One network learns the Hamiltonian H(x, a): the reward rate plus the rate at which the value is expected to change. The
advantage rate is q = H(x, a) - H(x, policy). The value moves along the martingale increment with that q, and the policy
climbs q. None of the three has a size that depends on the length of a step.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.algorithms.q_learning import networks
from ito_agents.algorithms.q_learning.descent import Net
from ito_agents.algorithms.q_learning.networks import PolicyNetwork, ValueNetwork, forward
from ito_agents.algorithms.q_learning.rule import Draw, Learning, blend
from ito_agents.algorithms.q_learning.samples import Extremes, Sample, lagging_value, single, worth
from ito_agents.core.task import Array, Task, Tree
from ito_agents.core.transitions import Parameters, Transitions
from ito_agents.networks.positions import position_size, positions
from ito_agents.networks.scaling import levelled, typical_spread

_SLOWING = 5000  # updates, after which the steps shrink as one over the root of their number
_AVERAGED = 0.1  # about this share of the latest updates makes up the reported policy
_LEAST_SHARE = 0.01  # that one batch has in a running mean
_NARROWEST, _WIDEST = 0.05, 0.3  # the policy's standard deviation, in the actions' unit
_SPREAD_STEP, _UNIT_STEP = 0.005, 0.0005  # per update, of the logarithms of the variance and of the actions' unit
_UNIT_PER_ACTION = 6.0  # the actions' unit over the size of the policy's actions
_SATURATED, _UNTRIED = 1.5, 3.0  # in half ranges before the squashing, and in spreads of the recorded actions
_DECAY = 0.3  # of the Hamiltonian's weights, per unit of step size, where its targets are all noise
_RESTRAINT = 0.02  # the weight of going beyond those, against the Hamiltonian in its unit
_DOUBT = 0.3  # the share of random choices in the value, once the Hamiltonian's errors are half of its unit
_SHYNESS, SHY_UPDATES = 2.0, 6000  # the first weight of the action's own square, and the updates over which it fades


class Working(NamedTuple):
    value: Net
    hamiltonian: Net
    policy: Net
    log_variance: Array
    action_centre: Array
    action_spread: Array
    extremes: Extremes


@dataclass(frozen=True)
class NetworkRule:
    task: Task
    policy: PolicyNetwork
    critic: ValueNetwork
    exploration: float
    learning_rate: float
    window: int
    following: float  # the share of the way to the working value that the lagging one goes in an update

    @property
    def explorer(self) -> networks.Explorer:
        return networks.Explorer(self.policy, self.exploration)

    def start(self, parameters: Parameters, rng: np.random.Generator) -> Working:
        task, policy, size = self.task, parameters.policy, position_size(self.task)
        inputs, outputs = (size, task.action_size) if task.is_discrete else (size + task.action_size, 1)
        return Working(
            value=Net.of(parameters.critic["net"], np.zeros(())),
            hamiltonian=Net.of(
                networks.new_layers(inputs, self.critic.hidden, outputs, rng, is_curved=True), np.zeros(())
            ),
            policy=Net.of(policy["net"], policy["unit"]),
            log_variance=single(policy["log_variance"]),
            action_centre=np.zeros(task.action_size),
            action_spread=policy["unit"],
            extremes=Extremes(*np.zeros((2, 2), np.float32)),
        )

    def adopting(self, learning: Learning, parts: set[str]) -> Working:
        working, fresh = learning.working, self.start(learning.parameters, np.random.default_rng(0))
        if "critic" in parts:
            working = working._replace(value=fresh.value)
        return working._replace(policy=fresh.policy, log_variance=fresh.log_variance) if "policy" in parts else working

    def acting(self, learning: Learning) -> Tree:
        own = {"net": learning.working.policy.layers, "log_variance": learning.working.log_variance}
        return {**learning.parameters.policy, **jax.tree.map(lambda leaf: np.asarray(leaf, float), own)}

    def reframed(self, learning: Learning, recent: Transitions, share: float) -> Learning:
        task, (parameters, working) = self.task, learning
        position, frame = (
            positions(task, recent.time, recent.state, float(parameters.multiplier)),
            parameters.critic["frame"],
        )
        seen, size = np.hstack([position, task.clip(recent.action)]), position.shape[1]
        centre = blend(np.append(frame["centre"], working.action_centre), np.median(seen, axis=0), share)
        spread = np.append(frame["spread"], working.action_spread) ** (1 - share) * typical_spread(seen) ** share
        frame = {"centre": centre[:size], "spread": spread[:size]}
        critic, policy = ({**each, "frame": frame} for each in (parameters.critic, parameters.policy))
        return Learning(
            parameters._replace(critic=critic, policy=policy),
            working._replace(action_centre=centre[size:], action_spread=spread[size:]),
        )

    def _hamiltonian(self, working: Working, layers: list[Tree], inputs: Array, action: Array) -> Array:
        if self.task.is_discrete:
            return jnp.sum(forward(layers, inputs) * action, axis=1)
        seen = single((action - working.action_centre) / working.action_spread)
        return forward(layers, jnp.hstack([inputs, levelled(seen)]))[:, 0]

    def _better_choices(self, working: Working, sample: Sample, unit: Array, rate: Array) -> tuple[Working, Array]:
        """Move the policy towards exp(q / temperature). Also returns the Hamiltonian of every choice."""
        every = forward(working.hamiltonian.layers, sample.inputs)
        wanted = jax.nn.softmax(every / jnp.maximum(self.task.temperature, _NARROWEST * unit))
        logits, pull = jax.vjp(lambda net: networks.policy_output(self.task, net, sample.inputs), working.policy.layers)
        (downhill,) = pull(sample.weights()[:, None] * (jax.nn.softmax(logits) - wanted))
        return working._replace(policy=working.policy.moved(downhill, rate)), every

    def _modest_choice(self, parameters: Parameters, sample: Sample, every: Array, misfit: Array) -> Array:
        """The mean Hamiltonian of the policy's choices, less an allowance for the errors that choosing picks out.

        The averaged policy chooses, since the latest has followed those errors. With no `misfit` there is no allowance.
        """
        logits = networks.policy_output(self.task, jax.tree.map(single, parameters.policy["net"]), sample.inputs)
        return blend(
            jnp.sum(jax.nn.softmax(logits) * every, axis=1), every.mean(axis=1), _DOUBT * jnp.minimum(2 * misfit, 1)
        )

    def _better_actions(
        self, working: Working, sample: Sample, unit: Array, rate: Array, noise: Array, count: Array
    ) -> tuple[Working, Array]:
        """Climb q plus the entropy bonus. Also returns the Hamiltonian of an action that the policy drew."""
        task, scale, radius = self.task, working.policy.unit, single(networks.half_ranges(self.task))

        def loss(layers: list[Tree], log_variance: Array) -> Any:
            output = networks.policy_output(task, layers, sample.inputs)
            action = networks.around(task, output, log_variance).sample(noise)
            chosen = self._hamiltonian(working, working.hamiltonian.layers, sample.inputs, task.clip(action))
            # Beyond a bound the policy has no gradient to come back by, and beyond the data the Hamiltonian is a guess.
            excess = (
                jnp.maximum(jnp.abs(output) / jnp.where(radius > 0, radius, jnp.inf) - _SATURATED, 0) ** 2
                + ((action - task.clip(action)) / scale) ** 2
                + jnp.maximum(jnp.abs(action - working.action_centre) / working.action_spread - _UNTRIED, 0) ** 2
            )
            gain = (chosen + task.temperature * log_variance.sum() / 2) / unit - _RESTRAINT * excess.sum(axis=1)
            # A policy that trusts the first, crude Hamiltonian fills the replay with one habit, and then keeps to it.
            gain -= _SHYNESS * jnp.maximum(1 - count / SHY_UPDATES, 0) ** 2.5 * jnp.sum((output / scale) ** 2, axis=1)
            return -jnp.mean(sample.emphasis * gain), (chosen, output)

        gradient = jax.grad(loss, (0, 1), has_aux=True)
        (downhill, narrower), (chosen, output) = gradient(working.policy.layers, working.log_variance)
        size = jnp.minimum(_UNIT_PER_ACTION * jnp.sqrt(sample.weights() @ output**2), jnp.where(radius > 0, radius, 1))
        size = jnp.where(count < SHY_UPDATES, jnp.maximum(size, scale), size)  # shy actions must not narrow the search
        policy = working.policy.moved(downhill, rate)._replace(
            unit=scale * jnp.clip(size / scale, 0.1, 10) ** _UNIT_STEP
        )
        log_variance = working.log_variance - _SPREAD_STEP * jnp.sign(narrower)
        log_variance = log_variance.clip(2 * jnp.log(_NARROWEST * scale), 2 * jnp.log(_WIDEST * scale))
        return working._replace(policy=policy, log_variance=log_variance), chosen

    def update(self, learning: Learning, draw: Draw, count: Array) -> Learning:
        task, (parameters, working), count = self.task, learning, single(count)
        rate, share = self.learning_rate / jnp.sqrt(1 + count / _SLOWING), jnp.maximum(1 / (1 + count), _LEAST_SHARE)
        step, action = Sample.of(task, parameters, draw.step), single(task.clip(draw.step.action))
        extremes = working.extremes.after(step)
        bounds = extremes.value_bounds(task, self.window)
        earned = worth(task, parameters, bounds, step)
        rates = (earned - lagging_value(parameters, bounds, step.inputs)) / step.dt
        hamiltonian, taken = working.hamiltonian.fitted(
            lambda layers: self._hamiltonian(working, layers, step.inputs, action),
            target=rates,
            weight=step.weights(step.dt / task.dt),  # a long step's rate has less noise, in proportion to its length
            rate=rate,
            share=share,
            decay=_DECAY,
        )
        if task.is_discrete:
            working, every = self._better_choices(working, step, hamiltonian.unit, rate)
            chosen = self._modest_choice(
                parameters, step, every, jnp.sqrt(step.weights() @ (taken - rates) ** 2) / hamiltonian.unit
            )
        else:
            working, chosen = self._better_actions(working, step, hamiltonian.unit, rate, draw.noise, count)

        # Over one short step the value would hardly be tied to other states, and its errors would never fade. So the
        # increments are summed over a window, in which the step that was drawn stands for the q of all.
        window = step if draw.window is None else Sample.of(task, parameters, draw.window)
        earned = earned if draw.window is None else worth(task, parameters, bounds, window)
        target = earned - (step.emphasis > 0) * (taken - chosen) * step.dt * self.window
        average, weight = parameters.average_reward, window.weights()
        if task.objective == "ergodic":
            level = weight @ (target - lagging_value(parameters, bounds, window.inputs)) / (weight @ window.dt)
            target, average = target - level * window.dt, blend(average, level, share)
        value, _ = working.value.fitted(
            lambda layers: forward(layers, window.inputs)[:, 0], target, weight, rate, share
        )
        fresh = {"net": working.policy.layers, "log_variance": working.log_variance}
        averaged = blend({name: parameters.policy[name] for name in fresh}, fresh, 1 / (1 + _AVERAGED * count))
        parameters = parameters._replace(
            critic={**parameters.critic, "net": blend(parameters.critic["net"], value.layers, self.following)},
            policy={**parameters.policy, **averaged, "unit": working.policy.unit.astype(float)},
            average_reward=average,
        )
        return Learning(parameters, working._replace(value=value, hamiltonian=hamiltonian, extremes=extremes))
