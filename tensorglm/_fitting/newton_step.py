"""One damped step in the coordinates where the objective is smooth."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from tensorglm._fitting.iterate import Iterate
from tensorglm._fitting.systems import SubjectSystem, cholesky, is_wide, solve
from tensorglm._likelihoods import DiagonalWeight
from tensorglm._multilinear import gram
from tensorglm._types import Array

# Relative to `Iterate.units`. It keeps singular systems solvable and does not move the optimum.
_LEAST_DAMPING = 1e-11
# From Newton's method to Fisher scoring: the share of the curvature that is used, and a damping.
_BLENDS = ((1.0, 0.0), (0.999, 1e-7), (0.97, 1e-5), (0.85, 1e-4), (0.6, 1e-4), (0.3, 1e-4))
_HALVINGS = 30
# While a step promises this share of the objective, the optimum is still far off.
_FAR = 0.03
# The relative change in the residuals up to which earlier score arrays give the curvature.
# Fits along a path are only compared, and bear more.
_STALE, _STALE_ON_PATH = 0.05, 0.25
# Single precision serves where the information is costly, and no eigenvalue is below this.
_ROUGH_FLOPS, _ROUGH_LEAST, _ROUGH_TRIES = 2e7, 1e-4, 2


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
    #: Whether every leap so far has paid.
    leaps: bool = True
    #: The score at an earlier iterate, and the score arrays that were made of it.
    lent: tuple[Array, dict[int, Array]] | None = None
    stale: float = _STALE

    @classmethod
    def warm(cls) -> "Stepper":
        """For a start at a neighbour's optimum, whose exact information is at hand."""
        return cls(blend=0, too_rough=_ROUGH_TRIES, stale=_STALE_ON_PATH)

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
        if self.leaps and gain > _FAR * iterate.objective and _can_leap(iterate):
            leap = _leap(iterate, step)
            self.leaps = leap.objective < iterate.objective - gain / 4
            if self.leaps:
                self.last_gain = gain
                return leap, gain
        moved, length = line_search(iterate, step, _HALVINGS)
        if length < 1 or iterate.objective - moved.objective < gain / 4:
            self.damping = min(max(10 * self.damping, 1e-5), 1.0)
            self.blend = None if self.blend is None else min(self.blend + 1, len(_BLENDS))
        else:
            self.damping = _LEAST_DAMPING if self.damping < 1e-6 else self.damping / 10
            self.blend = None if self.blend is None else max(self.blend - 1, 0)
        if self.blend is None and 0.003 * self.last_gain < gain < _FAR * iterate.objective:
            self.blend = 0
        self.last_gain = gain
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
        _, score, weight = iterate.working
        if self.lent and _is_costly(iterate) and "score_arrays" not in vars(iterate):
            change, size = (
                np.linalg.norm(weight.whitened(s)) for s in (score - self.lent[0], score)
            )
            if change < self.stale * size:
                return self.lent[1]
        self.lent = score, iterate.score_arrays
        return self.lent[1]

    def _fisher(self, iterate: Iterate) -> Array:
        model = iterate.penalty_model
        upper, units = model.upper[model.active], iterate.units[model.active]
        if _is_costly(iterate) and model.active.all() and self.too_rough < _ROUGH_TRIES:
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


def _can_leap(iterate: Iterate) -> bool:
    n, k = iterate.design.shape
    return (
        all(term.truncates_closely for term in iterate.problem.terms)
        and n > k
        and _is_costly(iterate)
    )


def _leap(iterate: Iterate, step: Array) -> Iterate:
    """The step, plus a gradient step on what it leaves, truncated back to the ranks.

    Far from the optimum a weak component may point anywhere, and steps turn it only slowly. The
    score array holds the direction that it should have, and the truncation exchanges the two.
    """
    problem, (n, k) = iterate.problem, iterate.design.shape
    left = iterate.working.score - iterate.working.weight.times(iterate.design @ step)
    charts = []
    for index, (term, chart) in enumerate(zip(problem.terms, iterate.charts, strict=True)):
        part, structure = iterate.slices[index + 1], term.structure
        array = structure.differential(chart.point, chart.lift(step[None, part]))[0]
        array += problem.score_array(index, left) / (iterate.units[part].mean() * (1 - k / n))
        charts.append(term.chart(structure.truncate(structure.dense(chart.point) + array)))
    return Iterate.at(problem, iterate.gamma + step[iterate.slices[0]], charts, iterate)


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
    model, part, rank = iterate.penalty_model, iterate.slices[index + 1], len(iterate.gamma)
    basis = basis * model.active[part, None]
    design = np.hstack([iterate.design[:, :rank], iterate.design[:, part] @ basis])
    gradient = design.T @ iterate.working.score
    gradient[rank:] -= basis.T @ model.slope[part]
    hessian = iterate.working.weight.gram(design)
    hessian[rank:, rank:] += basis.T @ (basis * model.upper[part, None])
    units = np.append(iterate.units[:rank], np.full(basis.shape[1], iterate.units[part].mean()))
    change = solve(damped_factor(hessian, 0.0, units, _LEAST_DAMPING), gradient)
    step = np.zeros(iterate.design.shape[1])
    step[:rank], step[part] = change[:rank], basis @ change[rank:]
    gain = float(gradient @ change)
    return line_search(iterate, step, _HALVINGS if gain > 1e-13 * iterate.objective else 1)[0], gain


def line_search(iterate: Iterate, step: Array, tries: int) -> tuple[Iterate, float]:
    """Halve the step until the objective does not rise: the new iterate, and the step's length."""
    length = 1.0
    for _ in range(tries):
        trial = iterate.moved(_stopped_at_zero(iterate, length * step))
        if trial.objective <= iterate.objective:
            return trial, length
        length /= 2
    return iterate, 0.0


def _stopped_at_zero(iterate: Iterate, step: Array) -> Array:
    """A sparse penalty has a corner at zero, beyond which the smooth model is wrong."""
    for term, chart, part in zip(
        iterate.problem.terms, iterate.charts, iterate.slices[1:], strict=True
    ):
        if not term.quadratic:
            change = step[part][chart.penalised]
            crossing = chart.values * (chart.values + change) < 0
            change[crossing] = -chart.values[crossing]
    return step
