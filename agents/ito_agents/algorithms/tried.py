"""Agents that end each call of `learn` with a trial, and hand over no policy that clearly loses to their first."""

import functools
import itertools
import json
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np

from ito_agents.algorithms.actor_critic import ActorCritic
from ito_agents.base.algorithm import Arrays, Clock
from ito_agents.core.checks import check_count
from ito_agents.core.task import Tree
from ito_agents.core.transitions import Parameters
from ito_agents.core.trees import group, json_array, named_leaves
from ito_agents.experience.player import Behaviour
from ito_agents.experience.trials import Trial, Trials, clear_loss, mean_return

_MOST_KEPT = 4  # besides the first
_UNTRIED = "Learning was broken off, so the policy was not tried on the environment. Call learn(0) to try it."


class Kept(NamedTuple):
    """The first parameters and some later ones, by their step. `withheld` are the latest, if they lost their trial."""

    parameters: dict[int, Parameters]
    tried_at: int
    withheld: Parameters | None = None
    note: str | None = None

    def arrays(self) -> Arrays:
        plain = {"steps": list(self.parameters), "tried_at": self.tried_at, "note": self.note}
        trees = {"kept": list(self.parameters.values()), "withheld": self.withheld}
        return {"trial": json_array(plain), **named_leaves(trees)}

    def restored(self, arrays: Arrays, stored: Callable[[str], Parameters]) -> "Kept":
        """What `arrays()` described. `stored` reads the parameters under a prefix."""
        if "trial" not in arrays:  # version 2 stored none before the first step
            return self
        plain = json.loads(arrays["trial"].tobytes())
        parameters = {int(step): stored(f"kept.{index}.") for index, step in enumerate(plain["steps"])}
        withheld = stored("withheld.") if group(arrays, "withheld.") else None
        return Kept(parameters, int(plain["tried_at"]), withheld, plain["note"])


def keeping(state: Any, steps: int) -> Any:
    """`state`, with its parameters among those to fall back on."""
    first, *later = state.kept.parameters.items()
    if steps > first[0]:
        later.append((steps, jax.tree.map(np.array, state.parameters)))
    return state._replace(kept=state.kept._replace(parameters=dict([first, *later[-_MOST_KEPT:]])))


def resumed(state: Any) -> Any:
    """The trial changes only which policy is reported. Learning goes on from this."""
    kept = state.kept
    parameters = state.parameters if kept.withheld is None else jax.device_put(kept.withheld)
    return state._replace(parameters=parameters, kept=kept._replace(withheld=None, note=None))


class Tried(ActorCritic):
    """Its state has `parameters` and `kept`."""

    trial_episodes: Annotated[int, functools.partial(check_count, at_least=0)] = 24

    def notes(self, state: Tree, clock: Clock) -> list[str]:
        return list(filter(None, [state.kept.note]))

    def with_parameters(self, state: Tree, parameters: Parameters, parts: set[str], clock: Clock) -> Tree:
        """A policy that is given here counts as the first."""
        kept, given = state.kept, jax.tree.map(np.array, parameters)
        if "policy" in parts:
            kept = Kept({clock.steps: given}, tried_at=clock.steps)
        elif kept.withheld is not None:
            kept = kept._replace(withheld=kept.withheld._replace(**{name: getattr(given, name) for name in parts}))
        return state._replace(parameters=parameters, kept=kept)

    def is_untried(self, state: Tree, clock: Clock) -> bool:
        is_new = state.kept.tried_at < clock.steps and clock.steps >= (self.task.horizon_steps or 0)
        return is_new and self.trial_episodes > 0

    def trial_of(self, parameters: Parameters, state: Tree, trials: Trials) -> Trial:
        """Under a constraint all are paid at the latest multiplier, for which the best policy earns the most."""
        return trials.of(Behaviour(self.families[0], parameters), float(state.parameters.multiplier))

    def finish(self, state: Tree, clock: Clock, trials: Trials | None) -> Tree:
        if not self.is_untried(state, clock):
            return state
        if trials is None:
            return state._replace(kept=state.kept._replace(note=_UNTRIED))
        return self.tried(state, clock, trials, self.trial_of(state.parameters, state, trials))

    def tried(self, state: Tree, clock: Clock, trials: Trials, own: Trial, against_all: bool = False) -> Tree:
        """`own` is the latest policy's trial. It meets the first policy, or `against_all` that were kept."""
        kept, steps = state.kept._replace(tried_at=clock.steps, note=None), list(state.kept.parameters)
        rivals = [itertools.tee(self.trial_of(each, state, trials)) for each in kept.parameters.values()]
        for index, ours in enumerate(itertools.tee(own, len(rivals) if against_all else 1)):
            if (played := clear_loss(ours, rivals[index][0], self.trial_episodes, clock.steps)) is not None:
                break
        else:
            return state._replace(kept=kept)
        waves = played.shape[1] // self.setup.copies
        means = [mean_return(again, waves, self.trial_episodes, clock.steps) for _, again in rivals]
        best = int(np.argmax(means))
        beaten_by = f"that of step {steps[index]:,}" if index else "the first"
        chosen = f"that of step {steps[best]:,}, which earned {means[best]:.4g}" if best else "the first"
        note = (
            f"The latest policy is clearly worse than {beaten_by}: in {played.shape[1]} episodes on the environment it "
            f"earned {played[0].mean():.4g} against {means[index]:.4g}. The agent hands over the best that it kept, "
            f"{chosen}. Learn for more steps, or use another agent."
        )
        kept = kept._replace(withheld=jax.tree.map(np.array, state.parameters), note=note)
        return state._replace(parameters=jax.device_put(kept.parameters[steps[best]]), kept=kept)
