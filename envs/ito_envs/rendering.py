"""Frames for `render_mode="rgb_array"`: the state's recent path, or a pole, drawn with NumPy alone."""

from collections.abc import Sequence

import numpy as np

HEIGHT, WIDTH = 240, 400
TRAIL_STEPS = 500  # how much of a continuing task's path is shown
_PIXELS_PER_POLE = 100
_COLOURS = ((31, 119, 180), (255, 127, 14), (44, 160, 44), (148, 103, 189), (140, 86, 75))
_LEVEL_COLOUR = (214, 39, 40)


def draw_path(states: np.ndarray, steps: int, levels: Sequence[float], height: int = HEIGHT) -> np.ndarray:
    """Draw each state variable over an axis of `steps` steps, with dashed lines at `levels`."""
    steps = max(steps, len(states) - 1)
    low, high = min(states.min(), *levels), max(states.max(), *levels)
    margin = 0.1 * (high - low) or 1.0

    def row_of(value: np.ndarray | float) -> np.ndarray:
        return np.rint((high + margin - value) / (high - low + 2 * margin) * (height - 2)).astype(int)

    frame = np.full((height, WIDTH, 3), 255, dtype=np.uint8)
    for level in levels:
        frame[row_of(level), np.arange(WIDTH) % 12 < 6] = _LEVEL_COLOUR
    columns = round((len(states) - 1) / steps * (WIDTH - 1)) + 1
    rows = np.arange(height)[:, None]
    for index, values in enumerate(states.T):
        edges = row_of(np.interp(np.arange(columns + 1) * steps / (WIDTH - 1), np.arange(len(values)), values))
        on_line = (rows >= np.minimum(edges[:-1], edges[1:])) & (rows <= np.maximum(edges[:-1], edges[1:]) + 1)
        frame[:, :columns][on_line] = _COLOURS[index % len(_COLOURS)]
    return frame


def draw_panels(states: np.ndarray, steps: int) -> np.ndarray:
    """Draw each state variable on an axis of its own, against the value that it began with."""
    heights = np.diff(np.linspace(0, HEIGHT, states.shape[1] + 1).astype(int))
    return np.vstack([draw_path(states[:, [i]], steps, [states[0, i]], height) for i, height in enumerate(heights)])


def draw_pole(angle: float, cart: float | None = None) -> np.ndarray:
    """Draw a pole of length one at `angle` from upright, on a fixed pivot or on a cart at that position."""
    rows, columns = np.mgrid[:HEIGHT, :WIDTH]
    x, y = (columns - WIDTH / 2) / _PIXELS_PER_POLE - (cart or 0.0), (HEIGHT / 2 - rows) / _PIXELS_PER_POLE
    frame = np.full((HEIGHT, WIDTH, 3), 255, dtype=np.uint8)
    if cart is not None:
        frame[HEIGHT // 2, np.arange(WIDTH) % 12 < 6] = _LEVEL_COLOUR
        frame[(abs(x) < 0.25) & (abs(y) < 0.1)] = _COLOURS[1]
    along = (x * np.sin(angle) + y * np.cos(angle)).clip(0.0, 1.0)
    frame[np.hypot(x - along * np.sin(angle), y - along * np.cos(angle)) < 0.04] = _COLOURS[0]
    frame[np.hypot(x, y) < 0.03] = 0
    return frame
