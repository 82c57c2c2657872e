"""The paper's Algorithms 3, 4 and 5 at their default settings, fused by hand: the yardstick of `engines.py`.

Gradients are derived by hand, terms in time alone are taken out of the inner loops, and the offline loop runs over
episodes innermost, so that it vectorises. Each loop changes `learned` in place.
"""

import math

import numpy as np
from numba import njit

TEMPERATURE = 0.1
ENTROPY_CONSTANT = math.log(2 * math.pi * math.e)
STEPS, EPISODES, TARGET = 252, 128, 1.4
DT, LQ_DT = 1 / STEPS, 0.01
LOG_GROWTH, SHOCK = (0.3 - 0.02 - 0.3**2 / 2) * DT, 0.3 * DT**0.5
PORTFOLIO_BOUND, LQ_BOUND = 100.0, 10.0

# What `learned` holds, in the names of an agent's history.
PORTFOLIO_PARAMETERS = (
    "critic.linear", "critic.quadratic", "critic.decay",
    "policy.slope", "policy.log_variance", "policy.variance_decay", "multiplier",
)  # fmt: skip
LQ_PARAMETERS = (
    "critic.quadratic", "critic.linear", "average_reward", "policy.slope", "policy.intercept", "policy.log_variance",
)  # fmt: skip

fused = njit(fastmath=True, error_model="numpy")


@fused
def _log_returns(rng: np.random.Generator) -> np.ndarray:
    table = np.empty((STEPS, EPISODES))
    for episode in range(EPISODES):
        for step in range(STEPS):
            table[step, episode] = LOG_GROWTH + SHOCK * rng.standard_normal()
    return table


def simulated_returns(rng: np.random.Generator) -> np.ndarray:
    """One batch's returns, `(steps, episodes)`. NumPy's `exp` is vectorised, and numba's is not."""
    table = _log_returns(rng)
    np.exp(table, out=table)
    table -= 1.0
    return table


@fused
def window_returns(rng: np.random.Generator, history: np.ndarray) -> np.ndarray:
    starts = (rng.random(EPISODES) * (len(history) - STEPS + 1)).astype(np.uint64)
    table = np.empty((STEPS, EPISODES))
    for step in range(STEPS):
        later = history[step:]
        for episode in range(EPISODES):
            table[step, episode] = later[starts[episode]]
    return table


@fused
def offline_batch(learned: np.ndarray, batch: int, normals: np.ndarray, returns: np.ndarray) -> None:
    """Algorithm 4's iteration number `batch`, from 1. One more entry of `learned` sums mean terminal wealth."""
    linear, quadratic, decay, slope, log_variance, variance_decay, multiplier, wealth_sum = learned
    gaps, direction = np.full(EPISODES, 1.0 - multiplier), np.zeros(6)
    weight = math.exp(-decay)
    for step in range(STEPS):
        time = step * DT
        left, next_weight = 1 - time, math.exp(-decay * (1 - time - DT))
        log_spread = log_variance + variance_decay * left
        deviation = math.exp(log_spread / 2)
        drift = (TEMPERATURE * (log_spread + ENTROPY_CONSTANT) / 2 - linear - quadratic * (2 * time + DT)) * DT
        total = by_square = by_score = by_noise = 0.0
        for episode in range(EPISODES):
            gap, noise = gaps[episode], np.float64(normals[step, episode])
            action = min(max(deviation * noise - slope * gap, -PORTFOLIO_BOUND), PORTFOLIO_BOUND)
            next_gap = gap + action * returns[step, episode]
            delta = drift + gap * gap * weight - next_gap * next_gap * next_weight
            total += delta
            by_square += delta * gap * gap
            by_score += delta * gap * noise
            by_noise += delta * noise * noise
            gaps[episode] = next_gap
        of_variance = (by_noise - total + EPISODES * TEMPERATURE * DT) / 2
        direction[0] += left * total
        direction[1] += left * (1 + time) * total
        direction[2] += left * weight * by_square
        direction[3] -= by_score / deviation
        direction[4] += of_variance
        direction[5] += left * of_variance
        weight = next_weight
    learned[:6] += 0.1 * batch**-0.51 / EPISODES * direction
    learned[7] = wealth_sum + gaps.mean() + multiplier
    if batch % 10 == 0:
        learned[6], learned[7] = multiplier + 0.05 * (TARGET - learned[7] / 10), 0.0


@fused
def online_episodes(
    learned: np.ndarray, first: int, episodes: int, actions: np.random.Generator, market: np.random.Generator
) -> None:
    """Algorithm 5, from episode number `first`, counted from 1."""
    linear, quadratic, decay, slope, log_variance, variance_decay, multiplier = learned
    for episode in range(first, first + episodes):
        rate, gap = 0.1 * episode**-0.51, 1.0 - multiplier
        for step in range(STEPS):
            noise, stock = actions.standard_normal(), math.exp(LOG_GROWTH + SHOCK * market.standard_normal()) - 1
            time = step * DT
            left = 1 - time
            log_spread = log_variance + variance_decay * left
            deviation, weight = math.exp(log_spread / 2), math.exp(-decay * left)
            next_gap = gap + min(max(deviation * noise - slope * gap, -PORTFOLIO_BOUND), PORTFOLIO_BOUND) * stock
            drift = (TEMPERATURE * (log_spread + ENTROPY_CONSTANT) / 2 - linear - quadratic * (2 * time + DT)) * DT
            move = rate * (drift + gap * gap * weight - next_gap * next_gap * math.exp(-decay * (left - DT)))
            of_variance = (move * (noise * noise - 1) + rate * TEMPERATURE * DT) / 2
            linear += move * left
            quadratic += move * left * (1 + time)
            decay += move * left * weight * gap * gap
            slope -= move * gap * noise / deviation
            log_variance += of_variance
            variance_decay += left * of_variance
            gap = next_gap
        multiplier += 0.05 * (TARGET - gap - multiplier)
    learned[:] = linear, quadratic, decay, slope, log_variance, variance_decay, multiplier


@fused
def ergodic_steps(learned: np.ndarray, steps: int, actions: np.random.Generator, system: np.random.Generator) -> None:
    """Algorithm 3 from time 0, with the paper's coefficients compiled in."""
    quadratic, linear, average_reward, slope, intercept, log_variance = learned
    state = 0.0
    for step in range(steps):
        noise, shock = actions.standard_normal(), system.standard_normal()
        rate, deviation = 0.001 / math.log(max(math.e, step * LQ_DT)), math.exp(log_variance / 2)
        action = min(max(slope * state + intercept + deviation * noise, -LQ_BOUND), LQ_BOUND)
        change = action * shock * LQ_DT**0.5 - state * LQ_DT
        reward_rate = -(state * (state + action + 1) + action * (action + 2))
        rates = reward_rate + TEMPERATURE * (log_variance + ENTROPY_CONSTANT) / 2 - average_reward
        move = rate * (change * (quadratic * (state + change / 2) + linear) + rates * LQ_DT)
        score = move * (noise / deviation)
        quadratic += move * state * state / 2
        linear += move * state
        average_reward += move
        slope += score * state
        intercept += score
        log_variance += (move * (noise * noise - 1) + rate * TEMPERATURE * LQ_DT) / 2
        state += change
    learned[:] = quadratic, linear, average_reward, slope, intercept, log_variance
