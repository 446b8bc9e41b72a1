"""Coordinate descent on one block of penalised entries: the step that makes and breaks zeros."""

import numpy as np

from tensorglm._fitting.iterate import Iterate
from tensorglm._penalties import Penalty
from tensorglm._types import Array

# The smooth step finishes the work once the zeros are right, so few sweeps are needed.
_SWEEPS = 12
_FEWEST_ENTRANTS = 20


def sparse_step(iterate: Iterate, index: int, block: slice) -> Iterate:
    """Minimise the quadratic model in `block` of a term's coordinates and the covariates."""
    penalty, chart = iterate.problem.terms[index].penalty, iterate.charts[index]
    n, rank, first = (
        iterate.problem.likelihood.n,
        len(iterate.gamma),
        iterate.slices[index + 1].start,
    )
    columns = np.arange(first + block.start, first + block.stop)
    values = chart.values[block]

    _, score, weight = iterate.working
    residual, covariates = weight.whitened(score), weight.root(iterate.design[:, :rank])
    regress, design = np.linalg.pinv(covariates), weight.root(iterate.design[:, columns])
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
