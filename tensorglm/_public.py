"""The public names, which the package imports when one of them is first asked for."""

from tensorglm import datasets, errors
from tensorglm._arrays.bases.basis import Basis, cells, dct, fourier, mirror, pca, wavelet
from tensorglm._arrays.bases.masks import present
from tensorglm._arrays.downsize import Downsized, downsize
from tensorglm._arrays.volume import volume
from tensorglm._design.terms import TensorTerm, cp, tensor, tucker
from tensorglm._model import TensorGLM, glm
from tensorglm._penalties import (
    Penalty,
    elastic_net,
    lasso,
    mcp,
    power,
    ridge,
    scad,
    smooth,
)
from tensorglm._results.association import AssociationResults
from tensorglm._results.comparisons import RankSelection, anova
from tensorglm._results.evaluation import Evaluation
from tensorglm._results.loading import load
from tensorglm._results.meta import MetaAnalysis, meta
from tensorglm._results.predictions import CrossValidation, LearningCurve, PredictionResults
from tensorglm._results.reading import Influence, MarginalEffects
from tensorglm._results.regions import RegionResults
from tensorglm._results.results import TensorGLMResults
from tensorglm._results.term import TermResults
from tensorglm._results.tests import TestResult, TestTable
from tensorglm._tables.reading import image_paths, read_table
from tensorglm._version import __version__
from tensorglm.errors import *  # noqa: F403

__all__ = [
    "AssociationResults",
    "Basis",
    "CrossValidation",
    "Downsized",
    "Evaluation",
    "LearningCurve",
    "MetaAnalysis",
    "Influence",
    "MarginalEffects",
    "Penalty",
    "PredictionResults",
    "RankSelection",
    "RegionResults",
    "TensorGLM",
    "TensorGLMResults",
    "TensorTerm",
    "TermResults",
    "TestResult",
    "TestTable",
    "__version__",
    "anova",
    "cells",
    "cp",
    "datasets",
    "dct",
    "downsize",
    "elastic_net",
    "fourier",
    "glm",
    "image_paths",
    "lasso",
    "load",
    "mcp",
    "meta",
    "mirror",
    "pca",
    "power",
    "present",
    "read_table",
    "ridge",
    "scad",
    "smooth",
    "tensor",
    "tucker",
    "volume",
    "wavelet",
]
__all__ += errors.__all__
