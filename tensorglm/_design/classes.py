"""A multinomial design: each subject has a row for every class but the baseline.

Each of those classes gets its own copy of every covariate, tensor term and random effect, which is
zero in the rows of the other classes.
"""

from dataclasses import replace

import numpy as np

from tensorglm._design.design import Design, DesignTerm
from tensorglm._types import Array


def by_class(design: Design) -> Design:
    """From the design that has one row for each subject."""
    response, (n, q) = design.recipe.response, design.exog.shape
    positions = [k for k in range(len(response.levels)) if k != response.baseline]
    suffixes, width = [f"[{response.levels[k]}]" for k in positions], len(positions)

    def in_rows_of(k: int, values: Array) -> Array:
        return np.outer(values, np.arange(width) == k).ravel()

    terms = [
        DesignTerm(
            term.name + suffix,
            term.spec,
            term.source,
            in_rows_of(k, np.ones(n) if term.multiplier is None else term.multiplier),
            term.name,
        )
        for term in design.terms
        for k, suffix in enumerate(suffixes)
    ]
    # The classes' effects correlate freely, so that the model is the same for any baseline.
    random = [
        replace(
            each,
            name=each.name + suffix,
            column=each.column + suffix,
            codes=each.codes.repeat(width),
            values=in_rows_of(k, each.values),
            joins_previous=each.joins_previous or k > 0,
        )
        for each in design.random
        for k, suffix in enumerate(suffixes)
    ]
    repeated = ("offset", "freq_weights", "var_weights", "index", "rows")
    return replace(
        design,
        endog=1.0 * np.equal.outer(design.endog, positions).ravel(),
        exog=np.einsum("nq,jk->njkq", design.exog, np.eye(width)).reshape(n * width, q * width),
        exog_names=[name + suffix for suffix in suffixes for name in design.exog_names],
        exog_terms={
            label: [k * q + column for k in range(width) for column in columns]
            for label, columns in design.exog_terms.items()
        },
        terms=terms,
        random=random,
        **{name: getattr(design, name).repeat(width) for name in repeated},
    )
