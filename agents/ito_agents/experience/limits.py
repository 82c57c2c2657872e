"""The largest batch that the engines take. It is checked before any memory is."""

_MOST_STEPS = 50_000_000
_MOST_NUMBERS = 150_000_000  # 1.2 GB


def check_batch(episodes: int, steps: int, numbers_per_step: int = 1) -> None:
    """Refuse a batch of `episodes` episodes of `steps` steps that is too large to hold."""
    most = min(_MOST_STEPS, _MOST_NUMBERS // numbers_per_step)
    if episodes * steps > most:
        width = "" if most == _MOST_STEPS else f" of {numbers_per_step:,} numbers each"
        raise ValueError(
            f"A batch of {episodes:,} episodes of {steps:,} steps is over the limit of {most:,} steps{width}. "
            "Use a smaller batch_size, fewer copies or a larger dt."
        )
