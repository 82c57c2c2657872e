"""Agents that end each call of `learn` with a trial, and hand over no policy that clearly loses to their first."""

import functools
import json
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import jax
import numpy as np

from ito_agents.base import storage
from ito_agents.base.agent import Agent
from ito_agents.base.settings import Settings
from ito_agents.core.checks import check_count
from ito_agents.core.task import Tree
from ito_agents.core.transitions import Parameters
from ito_agents.core.trees import named_leaves
from ito_agents.experience.connection import Connection
from ito_agents.experience.gym_loops import Behaviour
from ito_agents.experience.progress import Progress
from ito_agents.experience.trials import clear_loss, trial_returns

_MOST_KEPT = 4  # besides the first
_UNTRIED = "Learning was broken off, so the policy was not tried on the environment. Call learn(0) to try it."


@dataclass(frozen=True, kw_only=True)
class TriedSettings(Settings):
    trial_episodes: Annotated[int, functools.partial(check_count, at_least=0)] = 24


class Kept(NamedTuple):
    """The first parameters and some later ones, by their step. `withheld` are the latest, if they lost their trial."""

    parameters: dict[int, Parameters]
    tried_at: int
    withheld: Parameters | None = None
    note: str | None = None


def _with_parameters(progress: Progress, parameters: Parameters) -> Progress:
    return progress._replace(learner=progress.learner._replace(parameters=jax.device_put(parameters)))


def keeping(progress: Progress) -> Progress:
    """`progress`, with its parameters among those to fall back on."""
    first, *later = progress.kept.parameters.items()
    if progress.steps > first[0]:
        later.append((progress.steps, jax.tree.map(np.array, progress.learner.parameters)))
    return progress._replace(kept=progress.kept._replace(parameters=dict([first, *later[-_MOST_KEPT:]])))


class TriedAgent(Agent):
    """The trial changes only which policy is reported. Learning goes on from `_resumed`."""

    _options: TriedSettings

    @property
    def _kept(self) -> Kept:
        return self._progress.kept or Kept({0: self._first_parameters()}, tried_at=0)

    def _resumed(self) -> Progress:
        kept = self._kept
        progress = self._progress._replace(kept=kept._replace(withheld=None, note=None))
        return progress if kept.withheld is None else _with_parameters(progress, kept.withheld)

    @property
    def notes(self) -> list[str]:
        """What a user must know about the result. `learn` also gives each as a warning."""
        return list(filter(None, [self._progress.kept and self._progress.kept.note]))

    def set_parameters(self, **parts: Tree) -> None:
        """Replace `parts`, which are any of those in `parameters`. A policy given here counts as the first."""
        super().set_parameters(**parts)
        kept, given = self._kept, self.parameters
        if "policy" in parts:
            kept = Kept({self.num_timesteps: given}, tried_at=self.num_timesteps)
        elif kept.withheld is not None:
            kept = kept._replace(withheld=kept.withheld._replace(**{name: getattr(given, name) for name in parts}))
        self._progress = self._progress._replace(kept=kept)

    def _closed(self, progress: Progress, env: Connection | None) -> Progress:
        kept, steps, episodes = progress.kept or self._kept, progress.steps, self._options.trial_episodes
        if not episodes or kept.tried_at >= steps or steps < (self.task.horizon_steps or 0):
            return progress
        if env is None:
            return progress._replace(kept=kept._replace(note=_UNTRIED))
        kept, latest = kept._replace(tried_at=steps, note=None), progress.learner.parameters
        # Under a constraint all are paid at the latest multiplier, for which the best policy earns the most.
        own, first, *later = (
            trial_returns(self.task, env, Behaviour(self._policy, each), float(latest.multiplier), steps, self.seed)
            for each in (latest, *kept.parameters.values())
        )
        if (played := clear_loss(own, first, episodes, steps)) is None:
            return progress._replace(kept=kept)
        waves = played.shape[1] // env.copies
        means = [played[1].mean(), *(np.mean([next(each)[0] for _ in range(waves)]) for each in later)]
        step, best = list(kept.parameters.items())[np.argmax(means)]
        chosen = f"that of step {step:,}, which earned {max(means):.4g}" if np.argmax(means) else "the first"
        note = (
            f"The latest policy is clearly worse than the first: in {played.shape[1]} episodes on the environment it "
            f"earned {played[0].mean():.4g} against {means[0]:.4g}. The agent hands over the best that it kept, "
            f"{chosen}. Learn for more steps, or use another agent."
        )
        withheld = jax.tree.map(np.array, latest)
        return _with_parameters(progress._replace(kept=kept._replace(withheld=withheld, note=note)), best)

    def _extra_arrays(self) -> dict[str, np.ndarray]:
        if (kept := self._progress.kept) is None:
            return {}
        plain = {"steps": list(kept.parameters), "tried_at": kept.tried_at, "note": kept.note}
        trees = {"kept": list(kept.parameters.values()), "withheld": kept.withheld}
        return {"trial": np.frombuffer(json.dumps(plain).encode(), np.uint8), **named_leaves(trees)}

    def _restore_extra(self, arrays: dict[str, np.ndarray]) -> None:
        if "trial" not in arrays:
            return

        def stored(prefix: str) -> Parameters:
            return jax.tree.map(np.array, storage.filled_like(self.parameters, storage.group(arrays, prefix)))

        plain = json.loads(arrays["trial"].tobytes())
        parameters = {int(step): stored(f"kept.{index}.") for index, step in enumerate(plain["steps"])}
        withheld = stored("withheld.") if storage.group(arrays, "withheld.") else None
        kept = Kept(parameters, int(plain["tried_at"]), withheld, plain["note"])
        self._progress = self._progress._replace(kept=kept)
