"""Random effects of one grouping that may correlate, such as an intercept and a slope."""

from dataclasses import dataclass, replace

import numpy as np

from tensorglm._fitting.blocks import Variances
from tensorglm._fitting.random_effects import LARGEST_VARIANCE, RandomEffect
from tensorglm._types import Array
from tensorglm.errors import InputError

# The restricted likelihood is flat where an entry of the root's diagonal is zero, whether that is
# its maximum or not. So no search starts closer to zero than this.
_LEAST_START = 0.3


@dataclass(frozen=True, eq=False)
class CorrelatedEffects(RandomEffect):
    """Their covariance is free, and may be singular."""

    @property
    def n_variances(self) -> int:
        return len(self.root) * (len(self.root) + 1) // 2

    def variances(self, weights: Array) -> Variances:
        """The inverse hyperbolic sines of the entries of a triangular root.

        It is the root for effects whose information in an average level is the identity, so that
        the search does not depend on the origin or the units of a slope's variable.
        """
        triangle = np.linalg.qr(np.sqrt(weights / self.size)[:, None] * self.values).R
        lower, inverse = np.tril_indices(len(self.root)), np.linalg.pinv(triangle)

        def block_at(at: Array) -> CorrelatedEffects:
            root = np.zeros(self.root.shape)
            root[lower] = np.sinh(at)
            return replace(self, root=inverse @ root)

        root = np.linalg.qr((triangle @ self.root).T).R.T
        current = np.arcsinh(root * np.where(root.diagonal() < 0, -1, 1))[lower]
        start = np.where(lower[0] == lower[1], np.maximum(current, _LEAST_START), current)
        bounds = np.tile([-LARGEST_VARIANCE / 2, LARGEST_VARIANCE / 2], (len(current), 1))
        return Variances(current, start, bounds, np.full(len(current), self.size), block_at)

    def require_estimable(self, counts: Array, beside_noise: bool) -> None:
        """Refuse a covariance that has the same effect on the rows as some other one would."""
        values = np.linalg.svd(self.values / np.abs(self.values).max(axis=0).clip(1e-300), False)
        columns = values.U * (1e-9 * values.S[0] < values.S) * np.sqrt(len(counts))
        m = len(self.root)
        grams = np.zeros((self.size, m, m))
        np.add.at(grams, self.codes, np.einsum("n,na,nb->nab", counts, columns, columns))
        # The inner products of the rows' covariances that each entry brings, and then the noise.
        units = np.zeros((self.n_variances, m, m))
        for unit, a, b in zip(units, *np.tril_indices(m), strict=True):
            unit[a, b] = unit[b, a] = 1.0
        products = np.einsum("uab,gbc->ugac", units, grams)
        inner = np.einsum("ugab,vgba->uv", products, products)
        if beside_noise:
            traces = np.einsum("ugaa->u", products)[None]
            inner = np.block([[inner, traces.T], [traces, counts.sum()]])
        sizes = np.sqrt(inner.diagonal()).clip(1e-300)
        if np.linalg.eigvalsh(inner / sizes / sizes[:, None])[0] < 1e-9:
            raise InputError(
                f"The variances and correlations of the effects of {self.group!r} cannot be told "
                "from each other or from the noise: a level has too few rows, or a slope's "
                "variable does not vary within the levels. Leave out a slope, or write || in "
                "place of | for independent effects."
            )
