"""Generalised linear models on images: Tucker and CP tensor regression with calibrated tests."""

# The libraries behind the public names take seconds to import, and `tensorglm --help` needs none
# of them. Even `typing` is spared, for type checkers know this flag by its name.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from tensorglm._public import *  # noqa: F403
    from tensorglm.errors import *  # noqa: F403
del TYPE_CHECKING


def __getattr__(name: str) -> object:
    from importlib import import_module

    if name in ("datasets", "errors", "sklearn"):
        return import_module(f"tensorglm.{name}")
    if name in ("__all__", "__version__") or not name.startswith("_"):
        public = import_module("tensorglm._public")
        if name in (names := ["__all__", *public.__all__]):
            globals().update({each: getattr(public, each) for each in names})
            return globals()[name]
    raise AttributeError(f"module 'tensorglm' has no attribute {name!r}")


def __dir__() -> list[str]:
    __getattr__("__all__")
    return sorted(globals())
