"""The policies' distributions against SciPy's."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from ito_agents import Categorical, Gaussian, SquashedGaussian

QUICK = settings(derandomize=True, deadline=None, max_examples=10)


@pytest.mark.parametrize("size", [1, 5])
@QUICK
@given(st.integers(0, 2**32))
def test_a_gaussian_reaches_any_covariance(size, seed):
    rng = np.random.default_rng(seed)
    mean, noise, root = rng.normal(size=size), rng.normal(size=size), rng.normal(size=(size, 2 * size))
    covariance = root @ root.T
    factor = np.linalg.cholesky(covariance)
    coupling = np.tril(np.linalg.inv(factor / np.diag(factor)), -1)

    with jax.enable_x64(True):
        measured = gaussian_measures(Gaussian(mean, 2 * np.log(np.diag(factor)), coupling), noise)
    reference, action = stats.multivariate_normal(mean, covariance), mean + factor @ noise
    for ours, theirs in zip(measured, (covariance, action, reference.logpdf(action), reference.entropy()), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)


@jax.jit
def gaussian_measures(gaussian, noise):
    action = gaussian.sample(noise)
    return gaussian.covariance(), action, gaussian.log_density(action), gaussian.entropy()


@jax.jit
def squashed_measures(squashed, noise):
    action, slope = jax.jvp(squashed.sample, (noise,), (noise**0,))
    return action[0], slope[0], squashed.log_density(action)


@QUICK
@given(st.floats(-2, 2), st.floats(-2, 0), st.floats(-3, 3), st.floats(1, 10))
def test_a_squashed_gaussian_has_the_density_of_its_samples(mean, log_variance, noise, radius):
    with jax.enable_x64(True):
        squashed = SquashedGaussian(Gaussian(np.array([mean]), log_variance), np.array([3.0]), np.array([radius]))
        action, slope, log_density = map(float, squashed_measures(squashed, np.array([noise])))
    assert abs(action - 3) < radius
    assert log_density == pytest.approx(stats.norm.logpdf(noise) - np.log(slope), abs=1e-8)


def test_a_categorical_draws_by_its_probabilities():
    logits, draws = np.array([0.0, 1.5, -1.0]), 20_000

    def measures(noise):
        choice = Categorical(jax.numpy.asarray(logits))
        return jax.vmap(choice.sample)(noise).mean(axis=0), choice.log_density(choice.mode()), choice.entropy()

    with jax.enable_x64(True):
        noise = np.random.default_rng(0).normal(size=(draws, 3))
        shares, at_mode, entropy = map(np.asarray, jax.jit(measures)(noise))
    chances = special.softmax(logits)
    assert (abs(shares - chances) < 4 * np.sqrt(chances * (1 - chances) / draws)).all()
    assert [at_mode, entropy] == pytest.approx([np.log(chances[1]), stats.entropy(chances)])
