"""One damped step in the coordinates where the objective is smooth."""

from dataclasses import dataclass

import numpy as np

from tensorglm._fitting.linalg import WideSystem, cholesky, gram, is_wide, solve
from tensorglm._fitting.state import State
from tensorglm._types import Array

# Relative to `State.units`. It keeps singular systems solvable and does not move the optimum.
_LEAST_DAMPING = 1e-11
# From Newton's method to Fisher scoring: the share of the curvature that is used, and a damping.
_BLENDS = ((1.0, 0.0), (0.999, 1e-7), (0.97, 1e-5), (0.85, 1e-4), (0.6, 1e-4), (0.3, 1e-4))
_HALVINGS = 30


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

    def step(self, state: State, enough: float, polish: bool) -> tuple[State, float]:
        """The next state, and the fall in the objective that was predicted for a full step."""
        step, gain = self._direction(state)
        if gain <= enough and (self.damping > _LEAST_DAMPING or self.blend):
            # Damping understates what is left to gain, so it cannot vouch for convergence.
            self.damping = _LEAST_DAMPING
            gain = max(gain, Stepper(singular=self.singular)._direction(state)[1])
        if gain <= enough:
            return (search(state, step, 1)[0] if polish else state), gain
        moved, length = search(state, step, _HALVINGS)
        if length < 1 or state.objective - moved.objective < gain / 4:
            self.damping = min(max(10 * self.damping, 1e-5), 1.0)
            self.blend = None if self.blend is None else min(self.blend + 1, len(_BLENDS))
        else:
            self.damping = _LEAST_DAMPING if self.damping < 1e-6 else self.damping / 10
            self.blend = None if self.blend is None else max(self.blend - 1, 0)
        if self.blend is None and 0.003 * self.last_gain < gain < 0.03 * state.objective:
            self.blend = 0
        self.last_gain = gain
        return moved, gain

    def _direction(self, state: State) -> tuple[Array, float]:
        model = state.penalty_model
        active = model.active
        gradient = (state.design.T @ state.working.score - model.slope)[active]
        step = np.zeros(len(active))
        if is_wide(state.design, model.upper):
            system = WideSystem(state.design[:, active], state.working.weight, model.upper[active])
            step[active] = system.solve(gradient)
        else:
            step[active] = solve(self._factor(state), gradient)
        return step, float(gradient @ step[active])

    def _factor(self, state: State) -> Array:
        model = state.penalty_model
        active = model.active
        fisher, units = state.fisher_of(active), state.units[active]
        upper, bend = model.upper[active], model.bend[active]
        unseen = None
        if self.singular is None or self.singular:
            unseen = _unseen_directions(fisher, upper, units)
            self.singular = unseen is not None
        if unseen is not None:
            # Nothing resists a step along these, so rounding errors would send B adrift.
            fisher = fisher + (unseen * units[:, None]) @ (unseen * units[:, None]).T
        exact = state.problem.linear and state.problem.likelihood.family.canonical
        if self.blend is None or self.blend == len(_BLENDS) or (exact and np.all(bend == upper)):
            return damped_factor(fisher, upper, units, self.damping)
        curvature = np.zeros_like(fisher)
        if not exact:
            curvature = state.curvature()
            curvature = curvature if active.all() else curvature[np.ix_(active, active)]
        for blend in range(self.blend, len(_BLENDS)):
            self.blend, (share, damping) = blend, _BLENDS[blend]
            diagonal = upper + share * (bend - upper) + max(damping, self.damping) * units
            if (factor := cholesky(fisher - share * curvature, diagonal)) is not None:
                return factor
        return damped_factor(fisher, upper, units, self.damping)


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


def block_step(state: State, index: int, basis: Array) -> tuple[State, float]:
    """A scoring step in the covariates and one block, (size, b), of one term's coordinates."""
    model, part, rank = state.penalty_model, state.slices[index + 1], len(state.gamma)
    basis = basis * model.active[part, None]
    design = np.hstack([state.design[:, :rank], state.design[:, part] @ basis])
    gradient = design.T @ state.working.score
    gradient[rank:] -= basis.T @ model.slope[part]
    hessian = gram(design, state.working.weight)
    hessian[rank:, rank:] += basis.T @ (basis * model.upper[part, None])
    units = np.append(state.units[:rank], np.full(basis.shape[1], state.units[part].mean()))
    change = solve(damped_factor(hessian, 0.0, units, _LEAST_DAMPING), gradient)
    step = np.zeros(state.design.shape[1])
    step[:rank], step[part] = change[:rank], basis @ change[rank:]
    gain = float(gradient @ change)
    return search(state, step, _HALVINGS if gain > 1e-13 * state.objective else 1)[0], gain


def search(state: State, step: Array, tries: int) -> tuple[State, float]:
    """Halve the step until the objective does not rise. Returns the state and the step's length."""
    length = 1.0
    for _ in range(tries):
        trial = state.moved(_stopped_at_zero(state, length * step))
        if trial.objective <= state.objective:
            return trial, length
        length /= 2
    return state, 0.0


def _stopped_at_zero(state: State, step: Array) -> Array:
    """A sparse penalty has a corner at zero, beyond which the smooth model is wrong."""
    for term, chart, part in zip(state.problem.terms, state.charts, state.slices[1:], strict=True):
        if not term.quadratic:
            change = step[part][chart.penalised]
            crossing = chart.values * (chart.values + change) < 0
            change[crossing] = -chart.values[crossing]
    return step
