"""A saved model as a result."""

import os

from tensorglm._analysis.analysis import Analysis
from tensorglm._results.results import TensorGLMResults
from tensorglm._saving.loading import read_model


def load(path: str | os.PathLike[str]) -> TensorGLMResults:
    """Open a model that `TensorGLMResults.save` wrote, in this or any earlier release.

    Nothing in the file is unpickled, and its formula may call only the known transforms.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    TensorGLMResults
        It summarises, predicts, plots, runs `replication_test` and can be saved again. What
        needs the original rows, such as residuals, raises `NoDataError`.

    Raises
    ------
    ModelFileError
        If the file is damaged, too large, in a newer format, or calls an unknown function.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import tensorglm as tg
    >>> data = tg.datasets.simulate(n=200, shape=(6, 5), ranks=1).data
    >>> result = tg.glm("y ~ age + tucker(img, ranks=1)", data).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(pathlib.Path(folder, "model.tgm"))
    ...     loaded = tg.load(pathlib.Path(folder, "model.tgm"))
    >>> loaded.nobs, loaded.predict(data).shape
    (200, (200,))
    """
    return TensorGLMResults(Analysis(read_model(path)))
