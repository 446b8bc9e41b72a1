"""Solvers, starts, penalties, tuning and the search for ranks."""

from tensorglm._fitting.averaging import AveragedChart, under_each_transform
from tensorglm._fitting.blocks import Averaging, Covariates, Term
from tensorglm._fitting.criteria import make_splits
from tensorglm._fitting.firth import require_firth
from tensorglm._fitting.iterate import Iterate
from tensorglm._fitting.problem import Problem
from tensorglm._fitting.procedure import Procedure, require_criterion
from tensorglm._fitting.random_effects import RandomEffect
from tensorglm._fitting.reml import RestrictedLikelihood, beside_covariates, with_variances
from tensorglm._fitting.restarts import best_fit, better, resume, times_best, without_noise
from tensorglm._fitting.solver import Options, Solution, require_count
from tensorglm._fitting.spans import is_too_large, with_shared_spans
from tensorglm._fitting.starts import Known, known_values
from tensorglm._fitting.support import unsupported
from tensorglm._fitting.tuning import root_mean_square
