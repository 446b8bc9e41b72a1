"""One step of a descent: Newton's where the objective is smooth, and otherwise by coordinates."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from tensorglm._fitting.information import SubjectSystem, cholesky, is_wide, solve
from tensorglm._fitting.iterate import Iterate
from tensorglm._likelihoods import DiagonalWeight
from tensorglm._multilinear import gram
from tensorglm._penalties import Penalty
from tensorglm._types import Array

# Relative to `Iterate.units`. It keeps singular systems solvable and does not move the optimum.
_LEAST_DAMPING = 1e-11
# From Newton's method to Fisher scoring: the share of the curvature that is used, and a damping.
_BLENDS = ((1.0, 0.0), (0.999, 1e-7), (0.97, 1e-5), (0.85, 1e-4), (0.6, 1e-4), (0.3, 1e-4))
_HALVINGS = 30
_HIGH_RANK = 4
# While a step promises this share of the objective, the optimum is still far off.
_FAR = 0.03
# The relative change in the residuals up to which earlier score arrays give the curvature.
# Fits along a path are only compared, and bear more. So do quick steps, and slow ones bear none.
_STALE, _VERY_STALE = 0.05, 0.25
_QUICK, _SLOW = 0.003, 0.03
# Single precision serves where the information is costly, and no eigenvalue is below this.
_ROUGH_FLOPS, _ROUGH_LEAST, _ROUGH_TRIES = 2e7, 1e-4, 2
# The smooth step finishes the work once the zeros are right, so few sweeps are needed.
_SWEEPS = 12
_FEWEST_ENTRANTS = 20

#: The rows' scores, and the score arrays that were made of them, by the position of their term.
ScoreArrays = tuple[Array, dict[int, Array]]


@dataclass
class Stepper:
    """Fisher scoring, which turns to the observed curvature once its progress has slowed.

    Scoring converges at the ratio of noise to the weakest component, which is near 1 in just the
    fits that a bootstrap repeats most. The curvature costs one more, cheaper, pass.
    """

    damping: float = _LEAST_DAMPING
    blend: int | None = None
    last_gain: float = np.inf
    #: Whether the information has directions that the data cannot see; None until it is known.
    singular: bool | None = None
    #: For how many steps in a row single precision has not been enough for the information.
    too_rough: int = 0
    #: Whether every step that exchanged components has paid so far.
    exchanges_pay: bool = True
    earlier_score: ScoreArrays | None = None
    on_path: bool = False
    #: The last step's gain over that of the one before. It is zero after an exchange.
    pace: float = 0.0

    @classmethod
    def warm(cls) -> "Stepper":
        """For a start at a neighbour's optimum, whose exact information is at hand."""
        return cls(blend=0, too_rough=_ROUGH_TRIES, on_path=True)

    def step(self, iterate: Iterate, enough: float, polish: bool) -> tuple[Iterate, float]:
        """The next iterate, and the fall in the objective that was predicted for a full step."""
        # What is likely the last step takes the exact information, which the result needs anyway.
        if polish and self.last_gain < 1e3 * enough:
            self.too_rough = _ROUGH_TRIES
        step, gain = self._direction(iterate)
        if gain <= enough and (self.damping > _LEAST_DAMPING or self.blend):
            # Damping understates what is left to gain, so it cannot vouch for convergence.
            self.damping = _LEAST_DAMPING
            gain = max(gain, replace(self, blend=None)._direction(iterate)[1])
        if gain <= enough:
            polish = polish and (gain > enough / 100 or not _is_costly(iterate))
            return (line_search(iterate, step, 1)[0] if polish else iterate), gain
        if self.exchanges_pay and gain > _FAR * iterate.objective and _can_exchange(iterate):
            exchanged, left = _exchanging_step(iterate, step)
            self.exchanges_pay = exchanged.objective < iterate.objective - gain / 4
            if self.exchanges_pay:
                self.last_gain, self.earlier_score, self.pace = gain, left, 0.0
                # Near the optimum, the exchange has already made the pass that Newton needs.
                self.blend = 0 if self._earlier_serves(exchanged) else None
                return exchanged, gain
        moved, length = line_search(iterate, step, _HALVINGS)
        if length < 1 or iterate.objective - moved.objective < gain / 4:
            self.damping = min(max(10 * self.damping, 1e-5), 1.0)
            self.blend = None if self.blend is None else min(self.blend + 1, len(_BLENDS))
        else:
            self.damping = _LEAST_DAMPING if self.damping < 1e-6 else self.damping / 10
            self.blend = None if self.blend is None else max(self.blend - 1, 0)
        self.pace, self.last_gain = gain / self.last_gain, gain
        if self.blend is None and self.pace > _QUICK and gain < _FAR * iterate.objective:
            self.blend = 0
        return moved, gain

    def _direction(self, iterate: Iterate) -> tuple[Array, float]:
        model = iterate.penalty_model
        active = model.active
        gradient = (iterate.design.T @ iterate.working.score - model.slope)[active]
        step = np.zeros(len(active))
        if is_wide(iterate.design, model.upper):
            system = SubjectSystem(
                iterate.design[:, active], iterate.working.weight, model.upper[active]
            )
            step[active] = system.solve(gradient)
        else:
            step[active] = solve(self._factor(iterate), gradient)
        return step, float(gradient @ step[active])

    def _score_arrays(self, iterate: Iterate) -> dict[int, Array]:
        """An earlier step's serve while the residuals are much the same, which spares a pass."""
        if self.earlier_score is None or not self._earlier_serves(iterate):
            self.earlier_score = iterate.working.score, iterate.score_arrays
        return self.earlier_score[1]

    def _earlier_serves(self, iterate: Iterate) -> bool:
        if not (self.earlier_score and _is_costly(iterate)) or "score_arrays" in vars(iterate):
            return False
        _, score, weight = iterate.working
        change, size = (
            np.linalg.norm(weight.whitened(s)) for s in (score - self.earlier_score[0], score)
        )
        if self.on_path or self.pace <= _QUICK:
            return bool(change < _VERY_STALE * size)
        return bool(change < _STALE * size and self.pace < _SLOW)

    def _fisher(self, iterate: Iterate) -> Array:
        model = iterate.penalty_model
        upper, units = model.upper[model.active], iterate.units[model.active]
        # With several classes, the exact information skips the design's zeros, and is the quicker.
        plain = model.active.all() and iterate.problem.response.family.width == 1
        if _is_costly(iterate) and plain and self.too_rough < _ROUGH_TRIES:
            fisher = _rough_fisher(iterate)
            self.too_rough = self.too_rough + 1 if fisher is None else 0
            if fisher is not None:
                return fisher
        fisher = iterate.fisher_of(model.active)
        if self.singular is None or self.singular:
            unseen = _unseen_directions(fisher, upper, units)
            self.singular = unseen is not None
            if unseen is not None:
                # Nothing resists a step along these, so rounding errors would send B adrift.
                return fisher + (unseen * units[:, None]) @ (unseen * units[:, None]).T
        return fisher

    def _factor(self, iterate: Iterate) -> Array:
        model = iterate.penalty_model
        active = model.active
        fisher, units = self._fisher(iterate), iterate.units[active]
        upper, exact_diagonal = model.upper[active], model.curvature[active]
        exact = iterate.problem.linear and iterate.problem.likelihood.family.canonical
        if (
            self.blend is None
            or self.blend == len(_BLENDS)
            or (exact and np.all(exact_diagonal == upper))
        ):
            return damped_factor(fisher, upper, units, self.damping)
        curvature = np.zeros_like(fisher)
        if not exact:
            curvature = iterate.curvature(self._score_arrays(iterate))
            curvature = curvature if active.all() else curvature[np.ix_(active, active)]

        @cache
        def blended(blend: int) -> Array | None:
            share, damping = _BLENDS[blend]
            diagonal = upper + share * (exact_diagonal - upper) + max(damping, self.damping) * units
            return cholesky(fisher - share * curvature, diagonal)

        last = len(_BLENDS) - 1
        while (factor := blended(self.blend)) is None:
            # If the least share of the curvature is too much, so are all the others.
            if blended(last) is None:
                self.blend = last
                return damped_factor(fisher, upper, units, self.damping)
            self.blend += 1
        return factor


def _can_exchange(iterate: Iterate) -> bool:
    n, k = iterate.design.shape
    return (
        all(term.truncates_closely for term in iterate.problem.terms)
        and n > k
        and _is_costly(iterate)
    )


def _exchanging_step(iterate: Iterate, step: Array) -> tuple[Iterate, ScoreArrays]:
    """The step, plus a gradient step on what it leaves, truncated back to the ranks.

    Far from the optimum a weak component may point anywhere, and steps turn it only slowly. The
    score array holds the direction that it should have, and the truncation exchanges the two.
    """
    problem, (n, k) = iterate.problem, iterate.design.shape
    left = iterate.working.score - iterate.working.weight.times(iterate.design @ step)
    arrays = {index: problem.score_array(index, left) for index in range(len(problem.terms))}
    charts = []
    for index, (term, chart) in enumerate(zip(problem.terms, iterate.charts, strict=True)):
        part, structure = iterate.term_slices[index], term.structure
        array = structure.differential(chart.point, chart.lift(step[None, part]))[0]
        array += arrays[index] / (iterate.units[part].mean() * (1 - k / n))
        charts.append(term.chart(structure.truncate(structure.dense(chart.point) + array)))
    gamma = iterate.gamma + step[iterate.slices[0]]
    return Iterate.at(problem, gamma, charts, iterate), (left, arrays)


def _is_costly(iterate: Iterate) -> bool:
    """Are steps worth economising? A linear model's are as few as one, if they are exact."""
    n, k = iterate.design.shape
    return n * k * k > _ROUGH_FLOPS and not iterate.problem.linear


def _rough_fisher(iterate: Iterate) -> Array | None:
    """The information to six digits, in half the time; None if those are too few to aim a step."""
    weight, scales = iterate.working.weight, np.sqrt(iterate.units)
    even = isinstance(weight, DiagonalWeight) and (weight.values == 1).all()
    rows = iterate.design if even else weight.root(iterate.design)
    single = np.multiply(rows, 1 / scales, out=np.empty(rows.shape, np.float32))
    scaled = gram(single)
    ridge = np.minimum(iterate.penalty_model.upper / iterate.units, 1.0)
    if not np.isfinite(scaled.trace()) or cholesky(scaled, ridge - _ROUGH_LEAST) is None:
        return None
    fisher = scaled * scales
    fisher *= scales[:, None]
    return fisher


def _unseen_directions(fisher: Array, upper: Array, units: Array) -> Array | None:
    """The directions in which the information is zero, of unit length in the metric of `units`."""
    if upper.all() or cholesky(fisher, upper - 1e-10 * units) is not None:
        return None
    scales = np.sqrt(units)
    values, vectors = np.linalg.eigh((fisher + np.diag(upper)) / scales / scales[:, None])
    unseen = values < 1e-13 * (np.diag(fisher) / units).sum()
    return vectors[:, unseen] / scales[:, None] if unseen.any() else None


def damped_factor(fisher: Array, diagonal: Array | float, units: Array, damping: float) -> Array:
    while (factor := cholesky(fisher, diagonal + damping * units)) is None:
        damping *= 100
        if damping > 1e6:
            raise np.linalg.LinAlgError("the information is not finite")
    return factor


def block_step(iterate: Iterate, index: int, basis: Array) -> tuple[Iterate, float]:
    """A scoring step in the covariates and one block, (size, b), of one term's coordinates."""
    model, part, rank = iterate.penalty_model, iterate.term_slices[index], len(iterate.gamma)
    basis = basis * model.active[part, None]
    design = np.hstack([iterate.design[:, :rank], iterate.design[:, part] @ basis])
    gradient = design.T @ iterate.working.score
    gradient -= np.append(model.slope[:rank], basis.T @ model.slope[part])
    hessian = iterate.working.weight.gram(design)
    hessian[:rank, :rank] += np.diag(model.upper[:rank])
    hessian[rank:, rank:] += basis.T @ (basis * model.upper[part, None])
    units = np.append(iterate.units[:rank], np.full(basis.shape[1], iterate.units[part].mean()))
    change = solve(damped_factor(hessian, 0.0, units, _LEAST_DAMPING), gradient)
    step = np.zeros(iterate.design.shape[1])
    step[:rank], step[part] = change[:rank], basis @ change[rank:]
    gain = float(gradient @ change)
    return line_search(iterate, step, _HALVINGS if gain > 1e-13 * iterate.objective else 1)[0], gain


def line_search(iterate: Iterate, step: Array, tries: int) -> tuple[Iterate, float]:
    """Halve the step until the objective does not rise: the new iterate, and the step's length."""
    for length in 0.5 ** np.arange(tries):
        if length < 1 and _clearly_rises(iterate, length * step):
            continue
        trial = iterate.moved(_stopped_at_zero(iterate, length * step))
        if trial.objective <= iterate.objective:
            return trial, float(length)
    return iterate, 0.0


def _clearly_rises(iterate: Iterate, step: Array) -> bool:
    """At high ranks the predictor alone costs far less than the design, so it is tried first."""
    problem = iterate.problem
    high = (not t.structure.linear and max(t.structure.ranks) >= _HIGH_RANK for t in problem.terms)
    if problem.penalised or not (_is_costly(iterate) and all(high)):
        return False
    eta = problem.covariates.design @ (iterate.gamma + step[iterate.slices[0]])
    for index, (chart, part) in enumerate(zip(iterate.charts, iterate.term_slices, strict=True)):
        eta += problem.contribution(index, chart.structure.dense(chart.move(step[part]).point))
    return problem.likelihood.working(eta).deviance > (1 + 1e-9) * iterate.objective


def _stopped_at_zero(iterate: Iterate, step: Array) -> Array:
    """A sparse penalty has a corner at zero, beyond which the smooth model is wrong."""
    for term, chart, part in zip(
        iterate.problem.terms, iterate.charts, iterate.term_slices, strict=True
    ):
        if not term.quadratic:
            change = step[part][chart.penalised]
            crossing = chart.values * (chart.values + change) < 0
            change[crossing] = -chart.values[crossing]
    return step


def sparse_step(iterate: Iterate, index: int, block: slice) -> Iterate:
    """Minimise the quadratic model in `block` of a term's coordinates and the covariates."""
    penalty, chart = iterate.problem.terms[index].penalty, iterate.charts[index]
    n, rank, first = (
        iterate.problem.response.n,
        len(iterate.gamma),
        iterate.term_slices[index].start,
    )
    columns = np.arange(first + block.start, first + block.stop)
    values = chart.values[block]

    _, score, weight = iterate.working
    residual, covariates = weight.whitened(score), weight.root(iterate.design[:, :rank])
    design = weight.root(iterate.design[:, columns])
    if (ridge := iterate.problem.covariates.ridge).any():
        # The covariates' penalty is one more row of least squares for each of them.
        covariates = np.vstack([covariates, np.diag(np.sqrt(ridge))])
        residual = np.append(residual, -np.sqrt(ridge) * iterate.gamma)
        design = np.pad(design, ((0, rank), (0, 0)))
    regress = np.linalg.pinv(covariates)
    absorbed = regress @ design
    design -= covariates @ absorbed
    gradient = (
        design.T @ residual / n
        - chart.balancing_slopes(penalty._derivatives(chart.values)[0])[block]
    )
    diagonal = np.einsum("nk,nk->k", design, design) / n
    visible = diagonal > 1e-20 * iterate.units[columns] / n

    chosen = _working_set(penalty, values, gradient, diagonal, visible)
    hessian = design[:, chosen].T @ design[:, chosen] / n
    # A penalty that is not convex jumps, so a failed step is shortened by a stiffer model.
    for stiffening in (0.0, *4.0 ** np.arange(-1, 8)):
        change = np.where(visible, 0.0, -values)
        stiff = hessian + stiffening * np.diag(diagonal[chosen])
        change[chosen] = _descend(penalty, values[chosen], gradient[chosen], stiff) - values[chosen]
        if not change.any():
            break
        step = np.zeros(iterate.design.shape[1])
        step[columns] = change
        step[:rank] = (regress @ residual) / (1 + stiffening) - absorbed @ change
        trial = iterate.moved(step)
        if trial.objective <= iterate.objective:
            return trial
        if trial.objective <= iterate.objective * (1 + 1e-13):
            break
    return iterate


def _working_set(
    penalty: Penalty, values: Array, gradient: Array, diagonal: Array, visible: Array
) -> Array:
    """The entries that are not zero, and the zeros that would gain most by moving."""
    present = np.flatnonzero(visible & (values != 0))
    zeros = np.flatnonzero(visible & (values == 0))
    pairs = zip((gradient[zeros] / diagonal[zeros]).tolist(), diagonal[zeros].tolist(), strict=True)
    gains = np.array([penalty._minimiser(z, h) for z, h in pairs]) * gradient[zeros]
    best = np.argsort(-gains, kind="stable")[: max(_FEWEST_ENTRANTS, len(present))]
    return np.concatenate([present, zeros[best[gains[best] > 0]]])


def _descend(penalty: Penalty, values: Array, gradient: Array, hessian: Array) -> Array:
    current, gradient, diagonal = values.tolist(), gradient.copy(), np.diag(hessian).tolist()
    first = None
    for _ in range(_SWEEPS):
        largest = 0.0
        for j, h in enumerate(diagonal):
            new = penalty._minimiser(current[j] + gradient.item(j) / h, h)
            if change := new - current[j]:
                gradient -= change * hessian[j]
                current[j] = new
                largest = max(largest, h * change * change)
        first = largest if first is None else first
        if largest <= 1e-4 * first:
            break
    return np.array(current)
