"""The largest sizes that the environments take. Each is checked before memory is allocated."""

HORIZON_STEPS = 10**6  # an episode's noise is drawn whole
TRUNCATION_STEPS = 10**9
COPIES = 10**6
VARIABLES = 5_000  # of the state, of the action, or Brownian motions
LINEAR_SYSTEM = 1_000  # states or actions of ErgodicLQ-v0, which keeps a dozen square matrices
STEP_NUMBERS = 2 * 10**7  # the states, actions and noise of one step of all copies
EPISODE_NUMBERS = 10**8  # the noise of one episode of all copies


def check(what: str, size: float, limit: int, remedy: str) -> None:
    if size > limit:
        raise ValueError(f"{what} is {size:,.0f}, and the limit is {limit:,}. {remedy}")
