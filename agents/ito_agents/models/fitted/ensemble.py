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
_POOL, _MOST_JUDGED, _MOST_SOLVED = 4096, 2048, 32_768  # rows
_EVEN = 0.2  # of the rows in an update, which are drawn alike
_EXACT = 1e-5  # of an output's variance: an error below this is not worth the others' accuracy
_HASTE_AT_A_CLIFF = 0.25  # log odds grow steep only slowly
_COUNTS = 1e-3  # of the greatest weight: a lighter row is hardly fitted
_HARMLESS = 0.15  # of the reward's spread. Unlike a drift's, a doubt about it does not grow along a path.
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
    penalty: Array  # None; or the greatest penalty. A further output gives the log odds of its share that is paid.
    mix: Array  # of the members
    rarity: Array  # weights under which the members' variances add up to one at the edge of the data
    reach: Array = None  # the mean square of the standardised inputs there

    def _seen(self, inputs: Array) -> Array:
        return standardised(self.frame, inputs[..., : len(self.frame["centre"])])

    def _each(self, inputs: Array) -> Array:
        xp, seen = namespace(inputs), self._seen(inputs).astype("f4")
        members = jax.tree.map(lambda leaf: leaf.astype("f4"), self.members)
        return xp.stack([_features(net, seen) @ net["output"] for net in members], axis=-1).astype(inputs.dtype)

    def _outputs(self, each: Array) -> Array:
        """`each` has the members on its last axis, and so has the result."""
        outputs = self.level[:, None] + self.unit[:, None] * each[..., : len(self.level), :]
        if self.penalty is None:
            return outputs
        paid = self.penalty * (0.5 + 0.5 * namespace(each).tanh(each[..., -1:, :] / 2))
        return outputs - paid * (np.arange(len(self.level)) == len(self.level) - 1)[:, None]

    def at(self, inputs: Array) -> tuple[Array, Array]:
        """The outputs, and how strange the inputs are, which is 1 at the edge of the data.

        Members can agree on a wrong guess, so the distance from the rows that counted tells too.
        """
        each, distance = self._each(inputs), (self._seen(inputs) ** 2).mean(axis=-1) / self.reach
        disagreement = each[..., : len(self.level), :].var(axis=-1) @ self.rarity
        return self._outputs(each) @ self.mix, namespace(inputs).maximum(disagreement, distance**2)

    def error_at(self, inputs: np.ndarray) -> np.ndarray:
        return self._outputs(self._each(inputs)).std(axis=-1, ddof=1)

    def variant(self, rng: np.random.Generator) -> "Ensemble":
        return self._replace(mix=np.eye(MEMBERS)[rng.integers(MEMBERS)])


def _losses(outputs: Array, targets: Array, is_odds: Array) -> Array:
    """Squares, but the cross entropy for an output that is log odds. Both are least at the target's mean."""
    xp = namespace(outputs)
    return xp.where(is_odds, xp.logaddexp(0, outputs) - targets * outputs, (outputs - targets) ** 2)


@quick_jit
def _trained(learner: Learner, inputs: Array, targets: Array, weights: Array, rate: Array, is_odds: Array) -> Learner:
    def update(learner: Learner, batch: tuple[Array, Array, Array]) -> tuple[Learner, None]:
        def closeness(net: Tree) -> Array:
            return -jnp.mean(batch[2] * _losses(_features(net, batch[0]) @ net["output"], batch[1], is_odds))

        return learner.moved(jax.grad(closeness)(learner.params["net"]), rate), None

    return jax.lax.scan(update, learner, (inputs, targets, weights))[0]


def _means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (weights * values).sum(axis=0) / (weights.sum(axis=0) + 1e-30)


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
    inputs: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    is_unseen: np.ndarray,
    is_odds: np.ndarray,
    rng: np.random.Generator,
) -> Tree:
    """Each output counts by the inverse of its own error, so that a noisy one does not blur an exact one."""
    size, width = inputs.shape[1], _NARROW if inputs.shape[1] <= _FEW_INPUTS else _WIDE
    layers = perceptron.new_layers(size, (width, width), 0, rng)[:-1]
    # Half of the units bend at outlying rows. They would take long to get there from the middle.
    outlying = weights.sum(axis=1) * (1 + (inputs**2).mean(axis=1))
    bends = rng.choice(inputs, width // 2, p=outlying / outlying.sum())
    layers[0]["bias"][: width // 2] -= np.einsum("ui,iu->u", bends, layers[0]["weights"][:, : width // 2])
    learner = Learner.of({"net": {"layers": layers, "output": np.zeros((width + size + 1, targets.shape[1]))}})
    seen, judged = np.flatnonzero(~is_unseen), rng.permutation(np.flatnonzero(is_unseen))[:_MOST_JUDGED]
    errors, best, slowdowns = np.ones(targets.shape[1]), np.inf, 0.0
    haste = _HASTE_AT_A_CLIFF if is_odds.any() else 1.0

    def losses(rows: np.ndarray) -> np.ndarray:
        net = learner.params["net"]
        return _losses(_features(net, inputs[rows].astype("f4")) @ net["output"], targets[rows], is_odds)

    for stage in range(_MOST_STAGES):
        pool, left = rng.choice(seen, _POOL), _MOST_STAGES - stage
        # Rows are drawn by how hard they pull, and weigh less for it. A small, sharp feature is then learnt sooner.
        pulls = (np.sqrt(abs(losses(pool)) / errors) * weights[pool]).sum(axis=1)
        odds = _EVEN + (1 - _EVEN) * pulls / pulls.mean() if pulls.any() else np.ones(_POOL)
        drawn = rng.choice(_POOL, (_UPDATES, _BATCH), p=odds / odds.sum())
        rows = pool[drawn]
        counts = weights[rows] / errors / odds[drawn][..., None]
        batches = (each.astype("f4") for each in (inputs[rows], targets[rows], counts))
        rate = np.float32(_RATE * min(_SLOWER**slowdowns, left / _MOST_STAGES))
        learner = jax.device_get(_trained(learner.in_single_precision(), *batches, rate, is_odds)).with_new_axes()
        errors = _EXACT + _means(losses(judged), weights[judged])
        score = np.log(errors[weights.any(axis=0)]).mean()
        slowdowns, best = slowdowns + haste * (not score < best - _PROGRESS), min(best, score)
        if slowdowns > _SLOWDOWNS:
            break
    net, some = learner.params["net"], rng.permutation(len(inputs))[:_MOST_SOLVED]
    solved = _solved(_features(net, inputs[some]), targets[some], weights[some], is_unseen[some])
    return {**net, "output": np.where(is_odds, net["output"], solved)}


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
    penalties: np.ndarray | None,
) -> Ensemble | None:
    """None unless it helps to predict some column of `targets` better than the `sparse` fit alone.

    `weights` has their shape. An output whose weights are all zero is left to the sparse fit. `penalties` are
    to be taken from the last column. Their mean is learnt as a logistic curve, which can vanish where there are none.
    """
    if (weights > 0).sum(axis=0).max() < FEWEST_ROWS:
        return None
    weights, count = weights / (weights.mean(axis=0) + 1e-300), targets.shape[1]
    level, frame = _means(targets, weights), frame_of(rng.choice(inputs, 4096, p=_chances(weights)))
    unit = np.sqrt(_means((targets - level) ** 2, weights)) + 1e-12 * abs(level) + 1e-300
    wanted, rival = (np.where(weights > 0, each - level, 0.0) / unit for each in (targets, sparse))
    penalty = None if penalties is None else np.asarray(penalties.max())
    wanted = wanted if penalties is None else np.column_stack([wanted, penalties / penalty])
    columns = np.arange(wanted.shape[1])
    folds = np.arange(len(inputs)) // min(_RUN, len(inputs) // (8 * _FOLDS)) % _FOLDS
    seen, counts = standardised(frame, inputs), weights[:, columns.clip(max=count - 1)]
    members = tuple(_member(seen, wanted, counts, folds == each, columns == count, rng) for each in range(MEMBERS))
    ensemble = Ensemble(frame, members, None, unit, level, penalty, np.full(MEMBERS, 1 / MEMBERS), None)
    each, unseen = ensemble._each(inputs), np.flatnonzero(folds < MEMBERS)
    shares = _shares(each[unseen, :count, folds[unseen]], rival[unseen], wanted[unseen, :count], weights[unseen])
    if not shares.any() and penalty is None:
        return None
    counted = weights.max(axis=1) > _COUNTS * weights.max()
    variances, reach = each[counted, :count].var(axis=-1), (seen[counted] ** 2).mean(axis=1).max()
    rarity = shares / (np.median(variances, axis=0) + _EXACT / 100)
    rarity = rarity / (np.quantile(variances @ rarity, FAMILIAR) or 1.0)
    rarity[-1] = min(rarity[-1], (shares[-1] / _HARMLESS) ** 2)
    return ensemble._replace(shares=shares, unit=shares * unit, level=shares * level, rarity=rarity, reach=reach)


def _chances(weights: np.ndarray) -> np.ndarray:
    return weights.sum(axis=1) / weights.sum()
