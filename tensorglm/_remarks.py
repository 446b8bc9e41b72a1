"""Notes and warnings that quote rows or files, which a saved model must not."""

from typing import Self


class Remark(str):
    """The text `before + quoted + after`, of which a saved model keeps all but `quoted`.

    Every note or warning that is kept with a fit, and that names a row or a file, is one of these.
    Formatting it into a longer string would lose the distinction, so pass it on whole.

    >>> remark = Remark("A scan is repeated", " (rows 3 and 7)", ".")
    >>> print(remark, remark.anonymous)
    A scan is repeated (rows 3 and 7). A scan is repeated.
    """

    _parts: tuple[str, str, str]

    def __new__(cls, before: str, quoted: str, after: str) -> Self:
        remark = super().__new__(cls, before + quoted + after)
        remark._parts = before, quoted, after
        return remark

    def __reduce__(self) -> tuple[type, tuple[str, str, str]]:
        return Remark, self._parts

    @property
    def anonymous(self) -> str:
        before, _, after = self._parts
        return before + after
