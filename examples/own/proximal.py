"""An algorithm of your own: the paper's actor-critic with networks, and PPO's clipped ratio.

The method is that of Zhao, Tang and Yao, "Policy Optimization for Continuous Reinforcement Learning", arXiv 2305.18901.
Run this file, or: itogym compare DoubleWell-v0 --agents examples/own/proximal.py:Proximal,online
"""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ito_agents import Agent, Algorithm, Gaussian, Point, Steps

ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam())


def new_network(sizes, rng):
    layers = [
        (rng.normal(0, before**-0.5, (before, after)), np.zeros(after)) for before, after in itertools.pairwise(sizes)
    ]
    return [*layers[:-1], jax.tree.map(np.zeros_like, layers[-1])]


def forward(layers, values):
    for weights, bias in layers[:-1]:
        values = jnp.tanh(values @ weights + bias)
    return values @ layers[-1][0] + layers[-1][1]


class Proximal(Algorithm):
    objectives = ("episodic", "discounted")

    batch_steps: int = 2048
    learning_rate: float = 0.01  # it falls to zero over the budget
    clip: float = 0.2
    passes: int = 30  # gradient steps on each batch
    trace_time: float = 0.5  # the time over which later errors of the critic count for an action

    def first_state(self, rng):
        inputs, actions = self.task.observation_size, self.task.action_size
        weights = {
            "policy": new_network([inputs, 32, 32, actions], rng),
            "critic": new_network([inputs, 32, 32, 1], rng),
            "log_variance": np.zeros(actions),
        }
        return {"weights": weights, "adam": ADAM.init(weights)}

    def action(self, state, point):
        return Gaussian(forward(state["weights"]["policy"], point.observation), state["weights"]["log_variance"])

    def value(self, state, point):
        return forward(state["weights"]["critic"], point.observation)[0]

    def collect(self, state, clock):
        return Steps(self.batch_steps)

    def update(self, state, batch, clock):
        return self.climb(state, batch, self.learning_rate * (1 - clock.share))

    def at_each(self, function, time, x, *others):
        """`function(point, *others)` at each row of a batch, whose leading axes are (steps, copies)."""

        def at_one(time, x, *others):
            return function(Point(self.task, time, x, multiplier=0.0), *others)

        return jax.vmap(jax.vmap(at_one))(time, x, *others)

    def log_density(self, state, batch):
        return self.at_each(
            lambda point, a: self.action(state, point).log_density(a), batch.time, batch.state, batch.action
        )

    @partial(jax.jit, static_argnums=0)
    def climb(self, state, batch, rate):
        task, weight = self.task, batch.valid / batch.valid.sum()
        before = self.log_density(state, batch)
        here = self.at_each(partial(self.value, state), batch.time, batch.state)
        there = self.at_each(partial(self.value, state), batch.next_time, batch.next_state)
        discount = jnp.exp(-task.discount_rate * batch.dt)
        # The increment of the paper's martingale, with the bonus for exploring.
        increments = batch.reward - task.temperature * before * batch.dt + ~batch.terminated * discount * there - here
        kept = ~batch.ended * discount * jnp.exp(-batch.dt / self.trace_time)
        rows = (increments * batch.valid, kept)
        advantage = jax.lax.scan(lambda later, row: (row[0] + row[1] * later,) * 2, 0 * here[0], rows, reverse=True)[1]
        centred = advantage - jnp.sum(weight * advantage)
        scaled = centred / jnp.sqrt(jnp.sum(weight * centred**2) + 1e-12)

        def loss(weights):
            ratio = jnp.exp(self.log_density({"weights": weights}, batch) - before)
            gain = jnp.minimum(ratio * scaled, ratio.clip(1 - self.clip, 1 + self.clip) * scaled)
            values = self.at_each(partial(self.value, {"weights": weights}), batch.time, batch.state)
            return jnp.sum(weight * ((values - here - advantage) ** 2 - gain))

        def descend(_, state):
            steps, adam = ADAM.update(jax.grad(loss)(state["weights"]), state["adam"])
            return {"weights": optax.tree.add_scale(state["weights"], -rate, steps), "adam": adam}

        return jax.lax.fori_loop(0, self.passes, descend, state)


if __name__ == "__main__":
    import gymnasium as gym

    from ito_envs import solutions

    agent = Agent(gym.make("DoubleWell-v0"), algorithm=Proximal, seed=0).learn(200_000)
    print(f"Share missed: {solutions.score(agent.env, agent).share_missed:.3f}")
