import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ito_agents.models.fitted.circles import circles_of

SPREAD = np.random.default_rng(0).uniform(size=300)


def on_circle(angle):
    return np.column_stack([np.cos(angle), np.sin(angle)])


@settings(derandomize=True, max_examples=30, deadline=None)
@given(powers=st.tuples(*2 * [st.integers(-6, 6)]), shift=st.floats(-20, 20), arc=st.floats(2, 2 * np.pi))
def test_a_state_returns_along_its_radius_in_any_units(powers, shift, arc):
    unit, ring = 10.0 ** np.array(powers), on_circle(arc * SPREAD)

    def observed(radius):  # another state stands between the two
        return np.insert(unit * (radius * ring + shift), 1, SPREAD, axis=1)

    circles = circles_of(observed(1.0).astype(np.float32).astype(float))
    for radius in (0.5, 1.3):
        np.testing.assert_allclose(
            (circles.onto(observed(radius)) - observed(1.0)) / np.insert(unit, 1, 1), 0, atol=1e-4
        )


def test_each_of_two_angles_keeps_to_its_own_circle():
    states = np.hstack([on_circle(6 * SPREAD), on_circle(6 * SPREAD[::-1])])
    np.testing.assert_allclose(circles_of(states).onto(states * [2, 2, 0.7, 0.7]), states, atol=1e-9)


@pytest.mark.parametrize(
    "states",
    [
        on_circle(6 * SPREAD) * (1 + 0.02 * SPREAD[::-1, None]),
        on_circle(np.pi / 2 * np.floor(4 * SPREAD) + 0.3),
        np.column_stack([SPREAD, 3 * SPREAD + 1]),
        np.column_stack([SPREAD, SPREAD**2]),
        np.column_stack([SPREAD, np.ones(300)]),
        np.column_stack([SPREAD, SPREAD[::-1]]),
    ],
    ids=["a thick ring", "four points", "a line", "a parabola", "a constant", "a cloud"],
)
def test_other_shapes_are_left_free(states):
    assert circles_of(states) is None


def test_a_huge_state_beside_the_circle_changes_nothing():
    states = np.column_stack([on_circle(6 * SPREAD), 1e200 * SPREAD])
    np.testing.assert_allclose(circles_of(states).onto(states * [2, 2, 1]), states, atol=1e-9)
