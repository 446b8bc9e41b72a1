"""What a tested array seems to show only because it resembles the arrays beside it.

Ridge spreads its guess of B over every voxel, and so leaves much of a compact signal behind where
the voxels are many and little alike. An array that resembles the others just there picks it up.
Such a signal has a strong component of rank one, and that is how it is found.
"""

from dataclasses import replace

import numpy as np

from tensorglm._inference.energies import Energies
from tensorglm._inference.groups import Grouped
from tensorglm._inference.residuals import Residuals, random_signs
from tensorglm._types import Array

# A component stands out if it is so many standard deviations above those of so many resamples.
_CLEAR, _RESAMPLES = 3.0, 20
# How often stand-ins are sought for one column, and how many tested components are looked at.
_MOST_SEARCHES, _MOST_COMPONENTS = 8, 4
# If less than this share of a component is the tested array's own, the next one is suspect too.
_SUSPECT = 0.7
# Resamples that give the covariance of two columns' scores.
_DRAWS = 256
# A noisier score is lowered by as much as its noise raises the 5% threshold.
_QUANTILE = 1.96


class StandIns:
    """A stand-in is a column: the null model's arrays along one component.

    Attributes
    ----------
    residuals : those that are left beside the stand-ins for the response.
    """

    def __init__(self, grouped: Grouped, residuals: Residuals, seed: int) -> None:
        self._grouped, self._rng, null = grouped, np.random.default_rng([seed, 1]), grouped.problem
        self._others = [
            Energies(null, replace(term, arrays=replace(term.arrays, matrices=None)))
            for term in null.terms
        ]
        for _ in range(_MOST_SEARCHES):
            if not (columns := self._clear(self._scores(residuals, _RESAMPLES))):
                break
            residuals = residuals.beside(np.hstack(columns))
        self.residuals = residuals

    def discounted(self, tested: Energies, both: bool) -> Array:
        """For each version, the tested score array less what stand-ins explain of its peaks."""
        scores = self._scores(self.residuals, _DRAWS)
        arrays = np.repeat(tested.sums(scores[:1]), 1 + both, axis=0)
        for version, array in enumerate(arrays):
            for _ in range(_MOST_COMPONENTS):
                part, direction = tested.strongest(array, version)
                share = self._own_share(tested, direction, scores)
                array -= (1 - share) * part
                if share >= _SUSPECT:
                    break
        return arrays

    def _own_share(self, tested: Energies, direction: Array, scores: Array) -> float:
        """How much of a tested column's score is borne out by what stand-ins leave of it.

        The column was chosen for its large score, so even by chance the rest has its part of that.
        The rest's score over that part estimates the column's, and is lowered for being noisier.
        """
        column = self._column(tested, direction)
        # On the same grid the likeliest stand-in is the same B, which needs no search.
        same = [
            self._column(each, direction) for each in self._others if each.shape == tested.shape
        ]
        rest = self._unexplained(column, same)
        whole, own = (scores @ np.hstack([column, rest])).T
        if not (whole[0] > 0 and whole[1:].any()):
            return 1.0
        own /= max(own[1:] @ whole[1:] / (whole[1:] @ whole[1:]), 1e-6)
        margin = _QUANTILE * max(np.std(own[1:]) - np.std(whole[1:]), 0.0)
        return float(np.clip((own[0] - margin) / whole[0], 0.0, 1.0))

    def _unexplained(self, column: Array, found: list[Array]) -> Array:
        """A column less its regression on these stand-ins, and on any more that can be found."""
        nuisance = self.residuals.nuisance
        assert nuisance is not None
        noise, fixed = nuisance.noise, nuisance.fixed_basis

        def left(whitened: Array) -> Array:
            return whitened - fixed @ (fixed.T @ whitened)

        def rest() -> Array:
            columns = np.hstack([column[:, :0], *found])
            return column - columns @ np.linalg.lstsq(left(noise.root(columns)), target)[0]

        target = left(noise.root(column))
        for _ in range(_MOST_SEARCHES):
            white = left(noise.root(rest()))
            flipped = np.hstack([white, white * random_signs(self._rng, (len(white), _RESAMPLES))])
            if not (more := self._clear(self._centred(noise.root_transposed(left(flipped)).T))):
                break
            found = found + more
        return rest()

    def _clear(self, scores: Array) -> list[Array]:
        """From an observed row of scores and its resamples, at most one stand-in for each term."""
        found = []
        for energies in self._others:
            sums = energies.sums(scores)
            sizes = np.sqrt(energies.kept(sums, (1,) * (sums.ndim - 1), not energies.scales.even))
            excess = (sizes[0] - sizes[1:].mean(axis=0)) / (sizes[1:].std(axis=0) + 1e-300)
            if excess.max() > _CLEAR:
                component = energies.strongest(sums[0], int(excess.argmax()))
                found.append(self._column(energies, component.direction))
        return found

    def _column(self, energies: Energies, direction: Array) -> Array:
        return self._grouped.centred(energies.column(direction))

    def _scores(self, residuals: Residuals, count: int) -> Array:
        resampled = residuals.resampled(self._rng, count)
        return self._centred(np.vstack([residuals.observed(), resampled]))

    def _centred(self, scores: Array) -> Array:
        return self._grouped.centred(scores.T).T
