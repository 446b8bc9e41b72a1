"""Solvers, starts, penalties, tuning and the search for ranks."""

from tensorglm._fitting.criteria import make_splits
from tensorglm._fitting.firth import require_firth
from tensorglm._fitting.iterate import Iterate
from tensorglm._fitting.problem import Covariates, Problem, Term
from tensorglm._fitting.procedure import Procedure, require_criterion
from tensorglm._fitting.search import best_fit, better, resume, times_best, without_noise
from tensorglm._fitting.solver import Options, Solution, require_count
from tensorglm._fitting.starts import Known, known_values
from tensorglm._fitting.subject_space import is_too_large, with_shared_spans
from tensorglm._fitting.support import unsupported
from tensorglm._fitting.units import root_mean_square
from tensorglm._fitting.variances import RestrictedLikelihood, beside_covariates, with_variances
