"""Arrays that stay with the user may change or close. No pass runs on other data than were read."""

from dataclasses import dataclass

from tensorglm._arrays.cohorts.cohort import Cohort, Kernel
from tensorglm._arrays.measures import alike, measure
from tensorglm._runtime import running, this_call
from tensorglm._types import Array
from tensorglm.errors import NoDataError


@dataclass(eq=False)
class Watch:
    """The user's arrays, their measures when they were read, and the call that last saw them so."""

    name: str
    raw: Cohort
    measures: Array
    call: object

    def changed(self) -> bool:
        if self.call is this_call():
            return False
        try:
            with running():
                now = self.raw.map(measure)
        except MemoryError:
            raise
        except Exception as error:  # each store has errors of its own
            raise NoDataError(
                f"The arrays of {self.name!r} can no longer be read, perhaps because their file "
                f"or cluster was closed ({type(error).__name__}: {error!s:.200}). Open them and "
                "fit again, or ask for this before they are closed."
            ) from error
        same = alike(now, self.measures, self.measures).all()
        self.call = this_call() if same else None
        return not same

    def require_unchanged(self) -> None:
        if self.changed():
            raise NoDataError(
                f"The arrays of {self.name!r} have changed since they were read for the fit, and "
                "this needs them as they were. Fit again, or give the model a copy of its own."
            )


class WatchedCohort(Cohort):
    """A view of the user's arrays, which checks them before its first pass in each call."""

    def __init__(self, cohort: Cohort, watch: Watch) -> None:
        self.shape, self.remote = cohort.shape, cohort.remote
        self.cohort = cohort
        self.watch = watch

    def __len__(self) -> int:
        return len(self.cohort)

    def take(self, rows: Array) -> Cohort:
        return WatchedCohort(self.cohort.take(rows), self.watch)

    def map(self, kernel: Kernel, *columns: Array) -> Array:
        self.watch.require_unchanged()
        return self.cohort.map(kernel, *columns)

    def sum(self, kernel: Kernel, *columns: Array) -> Array:
        self.watch.require_unchanged()
        return self.cohort.sum(kernel, *columns)
