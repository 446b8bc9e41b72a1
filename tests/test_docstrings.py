"""Every public function and method lists exactly its parameters in its docstring."""

import inspect
import re

import pytest

import tensorglm as tg

#: The classes that users make themselves. The others come from a function or from a fit.
CONSTRUCTED = (tg.TensorGLM, tg.sklearn.TensorGLMRegressor, tg.sklearn.TensorGLMClassifier)
SECTION = re.compile(r"^Parameters\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", re.MULTILINE | re.DOTALL)


def callables():
    for module in (tg, tg.datasets, tg.sklearn):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isroutine(value) or any(value is each for each in CONSTRUCTED):
                yield name, value
            methods = inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else ()
            for key, method in methods:
                ours = (getattr(method, "__module__", None) or "").startswith("tensorglm")
                if ours and not key.startswith("_"):
                    yield f"{name}.{key}", method


@pytest.mark.parametrize(
    "function",
    [pytest.param(each, id=name) for name, each in callables()],
)
def test_parameters_are_documented(function):
    text = inspect.getdoc(function)
    assert text
    entries = re.findall(r"^\S[^:\n]*", "".join(SECTION.findall(text)), re.MULTILINE)
    listed = {name for entry in entries for name in re.findall(r"\w+", entry)}
    names = inspect.signature(function).parameters
    assert listed == {name for name in names if name != "self" and not name.startswith("_")}
