"""Frames for `render_mode="rgb_array"`: the state's recent path, drawn with NumPy alone."""

from collections.abc import Sequence

import numpy as np

HEIGHT, WIDTH = 240, 400
TRAIL_STEPS = 500  # how much of a continuing task's path is shown
_COLOURS = ((31, 119, 180), (255, 127, 14), (44, 160, 44), (148, 103, 189), (140, 86, 75))
_LEVEL_COLOUR = (214, 39, 40)


def draw_path(path: Sequence[np.ndarray], steps: int, level: float) -> np.ndarray:
    """Draw each state variable over an axis of `steps` steps, with a dashed line at `level`."""
    states = np.array(path)
    low, high = min(states.min(), level), max(states.max(), level)
    margin = 0.1 * (high - low) or 1.0

    def row_of(value: np.ndarray | float) -> np.ndarray:
        return np.rint((high + margin - value) / (high - low + 2 * margin) * (HEIGHT - 2)).astype(int)

    frame = np.full((HEIGHT, WIDTH, 3), 255, dtype=np.uint8)
    frame[row_of(level), np.arange(WIDTH) % 12 < 6] = _LEVEL_COLOUR
    columns = round((len(states) - 1) / steps * (WIDTH - 1)) + 1
    rows = np.arange(HEIGHT)[:, None]
    for index, values in enumerate(states.T):
        edges = row_of(np.interp(np.arange(columns + 1) * steps / (WIDTH - 1), np.arange(len(values)), values))
        on_line = (rows >= np.minimum(edges[:-1], edges[1:])) & (rows <= np.maximum(edges[:-1], edges[1:]) + 1)
        frame[:, :columns][on_line] = _COLOURS[index % len(_COLOURS)]
    return frame
