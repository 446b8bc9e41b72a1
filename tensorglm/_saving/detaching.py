"""A record that is cut loose from the rows which its lazy parts would read."""

from dataclasses import dataclass, replace

from tensorglm._inference.estimate import Estimate, Spread
from tensorglm._results.record import Record
from tensorglm.errors import LimitError


@dataclass(frozen=True, eq=False)
class Computed:
    """A spread that is already known. Unlike a closure, it can be sent to another process."""

    spread: Spread | None

    def __call__(self) -> Spread | None:
        return self.spread


def detached(record: Record) -> Record:
    """The same record with everything computed, so that nothing in it refers to a subject."""
    estimate, withheld = record.estimate, record.estimate.withheld
    try:
        spread = estimate.spread
    except LimitError:
        spread, withheld = None, "the covariance did not fit in memory when the model was stored"
    for term in record.terms:
        _ = term.geometry.constant
    parts = estimate.gamma, estimate.structures, estimate.points
    return replace(record, estimate=Estimate(*parts, Computed(spread), estimate.df_denom, withheld))
