"""A few small networks, for what sparse terms fit badly. Where they disagree, they are guessing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.fusion import quick_jit
from ito_agents.core.task import Array, Tree
from ito_agents.core.trees import namespace
from ito_agents.models.fitted.guesses import FAMILIAR
from ito_agents.networks import perceptron
from ito_agents.networks.descent import Learner
from ito_agents.networks.scaling import frame_of, standardised

MEMBERS, FEWEST_ROWS = 3, 120
_FOLDS, _RUN = 6, 16  # each member leaves out one fold, in runs of rows, since a row's neighbours give it away
_NARROW, _WIDE, _FEW_INPUTS = 32, 64, 4
_UPDATES, _BATCH, _MOST_STAGES = 50, 256, 60  # in a stage; rows in an update
_RATE, _SLOWER, _SLOWDOWNS, _PROGRESS = 0.01, 0.4, 4, 0.02  # it slows when the unseen error falls by less
_MOST_JUDGED, _MOST_SOLVED = 2048, 32_768  # rows
_EXACT = 1e-5  # of an output's variance: an error below this is not worth the others' accuracy
_CLIFF, _SQUEEZE, _STRAIGHT = 30.0, 0.5, 1e-6  # spreads; the `bend` of an output with a cliff, and of one without
_RIDGES = 10.0 ** np.arange(-8, 1)
_SURE, _ALL = 3.0, 0.85  # standard errors; a share beyond which the networks take an output alone


def _features(net: Tree, inputs: Array) -> Array:
    xp = namespace(inputs)
    return xp.concatenate([perceptron.hidden(net["layers"], inputs), inputs, xp.ones_like(inputs[..., :1])], axis=-1)


class Ensemble(NamedTuple):
    """NumPy and JAX arrays both pass through. Each output is the networks' share of a fit, and may be zero.

    Inputs beyond those that were fitted are ignored.
    """

    frame: Tree
    members: tuple[Tree, ...]
    shares: Array
    unit: Array  # of each output, times its share
    level: Array
    bend: Array  # the networks learn arsinh(bend * output) / bend, so that a steep penalty does not blur all the rest
    most: Array  # that they may give
    mix: Array  # of the members
    rarity: Array  # weights under which the members' variances add up to one at the edge of the data

    def _each(self, inputs: Array) -> Array:
        xp, seen = namespace(inputs), standardised(self.frame, inputs[..., : len(self.frame["centre"])]).astype("f4")
        members = jax.tree.map(lambda leaf: leaf.astype("f4"), self.members)
        return xp.stack([_features(net, seen) @ net["output"] for net in members], axis=-1).astype(inputs.dtype)

    def _straight(self, bent: Array) -> Array:
        return namespace(bent).sinh(self.bend * bent.clip(-self.most, self.most)) / self.bend

    def at(self, inputs: Array) -> tuple[Array, Array]:
        """The outputs, and the members' disagreement, which is 1 at the edge of the data."""
        each = self._each(inputs)
        return self.level + self.unit * self._straight(each @ self.mix), each.var(axis=-1) @ self.rarity

    def error_at(self, inputs: np.ndarray) -> np.ndarray:
        return self.unit * self._straight(np.moveaxis(self._each(inputs), -1, 0)).std(axis=0, ddof=1)

    def variant(self, rng: np.random.Generator) -> "Ensemble":
        return self._replace(mix=np.eye(MEMBERS)[rng.integers(MEMBERS)])


def _robust_units(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted median of each column, and a spread that far values do not move."""
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9], axis=0, weights=weights + 1e-300, method="inverted_cdf")
    return middle, (high - low) / 2.56


def has_cliff(rates: np.ndarray, ahead: np.ndarray, weights: np.ndarray) -> bool:
    """Whether some rates are far beyond the usual, and stay so in the step `ahead`. Noise does not stay."""
    middle, spread = _robust_units(rates, weights)
    side = np.sign(rates - middle) * (abs(rates - middle) > _CLIFF * spread)
    far = np.flatnonzero((side != 0) & (ahead > 0) & (weights > 0))
    return bool(spread > 0 and len(far) and np.mean(side[far + ahead[far]] == side[far]) > 0.5)


@quick_jit
def _trained(learner: Learner, inputs: Array, targets: Array, weights: Array, rate: Array) -> Learner:
    def update(learner: Learner, batch: tuple[Array, Array, Array]) -> tuple[Learner, None]:
        def closeness(net: Tree) -> Array:
            return -jnp.mean(batch[2] * (_features(net, batch[0]) @ net["output"] - batch[1]) ** 2)

        return learner.moved(jax.grad(closeness)(learner.params["net"]), rate), None

    return jax.lax.scan(update, learner, (inputs, targets, weights))[0]


def _mean_squares(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (weights * errors**2).sum(axis=0) / (weights.sum(axis=0) + 1e-30)


def _solved(features: np.ndarray, targets: np.ndarray, weights: np.ndarray, is_unseen: np.ndarray) -> np.ndarray:
    """The last layer by least squares, with the ridge that suits each output's unseen rows."""
    seen, unseen, columns = features[~is_unseen], features[is_unseen], []
    for target, weight in zip(targets.T, weights.T, strict=True):
        weighted = seen.T * (weight[~is_unseen] / (weight[~is_unseen].sum() + 1e-30))
        sizes, axes = np.linalg.eigh(weighted @ seen)
        tries = axes @ ((axes.T @ (weighted @ target[~is_unseen]))[:, None] / (abs(sizes[:, None]) + _RIDGES))
        columns.append(tries[:, np.argmin(weight[is_unseen] @ (unseen @ tries - target[is_unseen, None]) ** 2)])
    return np.column_stack(columns)


def _member(
    inputs: np.ndarray, targets: np.ndarray, weights: np.ndarray, is_unseen: np.ndarray, rng: np.random.Generator
) -> Tree:
    """Each output counts by the inverse of its own error, so that a noisy one does not blur an exact one."""
    size, width = inputs.shape[1], _NARROW if inputs.shape[1] <= _FEW_INPUTS else _WIDE
    layers = perceptron.new_layers(size, (width, width), 0, rng)[:-1]
    learner = Learner.of({"net": {"layers": layers, "output": np.zeros((width + size + 1, targets.shape[1]))}})
    seen, judged = np.flatnonzero(~is_unseen), rng.permutation(np.flatnonzero(is_unseen))[:_MOST_JUDGED]
    errors, best, slowdowns = np.ones(targets.shape[1]), np.inf, 0
    for stage in range(_MOST_STAGES):
        rows, left = rng.choice(seen, (_UPDATES, _BATCH)), _MOST_STAGES - stage
        batches = (each.astype("f4") for each in (inputs[rows], targets[rows], weights[rows] / errors))
        rate = np.float32(_RATE * min(_SLOWER**slowdowns, left / _MOST_STAGES))
        learner = jax.device_get(_trained(learner.in_single_precision(), *batches, rate)).with_new_axes()
        net = learner.params["net"]
        errors = _EXACT + _mean_squares(
            _features(net, inputs[judged]) @ net["output"] - targets[judged], weights[judged]
        )
        score = np.log(errors[weights.any(axis=0)]).mean()
        slowdowns, best = slowdowns + (not score < best - _PROGRESS), min(best, score)
        if slowdowns > _SLOWDOWNS:
            break
    some = rng.permutation(len(inputs))[:_MOST_SOLVED]
    return {**net, "output": _solved(_features(net, inputs[some]), targets[some], weights[some], is_unseen[some])}


def _shares(own: np.ndarray, sparse: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How far to move each output from the sparse fit to the networks': by least squares, on unseen rows."""
    gaps, errors = own - sparse, targets - sparse
    size = (weights * gaps**2).sum(axis=0) + 1e-300
    shares = (weights * gaps * errors).sum(axis=0) / size
    error = np.sqrt(((weights * gaps * (errors - shares * gaps)) ** 2).sum(axis=0)) / size
    return np.where(shares > _SURE * error, np.where(shares > _ALL, 1.0, shares), 0.0)


def fit_ensemble(
    inputs: np.ndarray,
    targets: np.ndarray,
    sparse: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
    is_steep: Array,
) -> Ensemble | None:
    """None unless it helps to predict some column of `targets` better than the `sparse` fit alone.

    `weights` has their shape. An output whose weights are all zero is left to the sparse fit.
    """
    if (weights > 0).sum(axis=0).max() < FEWEST_ROWS:
        return None
    weights = weights / (weights.mean(axis=0) + 1e-300)
    level, frame = (weights * targets).mean(axis=0), frame_of(rng.choice(inputs, 4096, p=_chances(weights)))
    unit = np.sqrt(_mean_squares(targets - level, weights))
    level, unit = np.where(is_steep, _robust_units(targets, weights), (level, unit + 1e-300))
    bend = np.where(is_steep, _SQUEEZE, _STRAIGHT)
    seen, wanted, rival = (
        standardised(frame, inputs),
        *(np.arcsinh(bend * (each - level) / unit) / bend * weights.any(axis=0) for each in (targets, sparse)),
    )
    folds = np.arange(len(inputs)) // min(_RUN, len(inputs) // (8 * _FOLDS)) % _FOLDS
    members = tuple(_member(seen, wanted, weights, folds == each, rng) for each in range(MEMBERS))
    most = np.where(is_steep, abs(wanted).max(axis=0), 1 / _STRAIGHT)
    ensemble = Ensemble(frame, members, None, unit, level, bend + 0 * unit, most, np.full(MEMBERS, 1 / MEMBERS), None)
    each, unseen = ensemble._each(inputs), np.flatnonzero(folds < MEMBERS)
    shares = _shares(each[unseen, :, folds[unseen]], rival[unseen], wanted[unseen], weights[unseen])
    if not shares.any():
        return None
    variances = each.var(axis=-1)
    rarity = shares / (np.median(variances, axis=0) + _EXACT / 100)
    rarity = rarity / np.quantile(variances @ rarity, FAMILIAR)
    return ensemble._replace(shares=shares, unit=shares * unit, level=shares * level, rarity=rarity)


def _chances(weights: np.ndarray) -> np.ndarray:
    return weights.sum(axis=1) / weights.sum()
