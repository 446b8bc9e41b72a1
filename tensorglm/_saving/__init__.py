"""The saved format. `archive` is the container, and `fields` has the types of the plain fields.

The manifest has these fields.

`format`, `version`, `written_by`: `"tensorglm model"`, `3`, and the release that wrote it.
`description`: `formula` (null for a model from arrays), `response`, `event`, `exog_names`,
    `exog_dfs` (each column's degrees of freedom); `exog_terms` and `dropped`, as lists of pairs;
    `extras` (the offsets and weights in use), `method`, `bias_reduction`, `reml`, `n_starts`,
    `scale_type`, `cov_type`, `n_clusters`; `history` (`deviance`, `objective`, `iteration`);
    `notes`, `warnings`.
`statistics`: `nobs`, `df_model`, `df_resid`, `deviance`, `null_deviance`, `pearson_chi2`, `llf`,
    `llnull`, `aic`, `bic`, `scale`, `dispersion`, `converged`, `separated`.
`family`: `family` and `link`, each a statsmodels class's `name` and numeric arguments (a `CDFLink`
    has a SciPy `distribution` and its `parameters`); `estimates_dispersion`. An ordinal model has
    `thresholds`, their `errors` and their `covariance` (a `root`, and `slopes` in the coefficients)
    instead. The last is left out if the file is shareable, or two neighbouring levels have fewer
    than 10 subjects between them. A Cox model has `baselines`: for each stratum, `steps` holds a
    row of times and a row of log cumulative hazards. A family that was added by an extension has
    only the name that it is `registered` by, and a multinomial one has nothing.
`recipe`: how new rows are coded: `formula`; `response` (its `kind`, its `levels`, and the position
    of a multinomial one's `baseline`; format 1 has a flag `binomial`); `codings` (each factor's
    text, transform state, levels and contrasts); `covariates` and `tensors`, as products of
    codings; `arguments` (the columns of offsets and weights); `exog_labelled`; `random` (each
    grouping's name and products, with its levels only if they were asked for) and `strata`, which
    format 1 lacks.
`estimate.gamma`: the covariates' coefficients.
`estimate.root`, `estimate.null`: matrices with one column for each of `gamma` and then each term's
    `entries`. The covariance is `root.T @ root`; the rows of `null` are directions that the data do
    not determine.
`estimate.withheld`, `estimate.df_denom`: why `root` and `null` are null, if they are; the degrees
    of freedom of t, or null for z.
`estimate.dfs`: null, or each covariate's own degrees of freedom.
`random`: for each variance component: `name`, `group`, `column`, `n_levels`, `variance`,
    `covariances` (with the components just before it that it may correlate with), and `effects` or
    null.
`partial_tests`, `ranks_suffice`: each covariate's `name` and `test`; and whether the ranks showed
    no fault, or null if that was not needed.
`joint_tests`: in a multinomial model, each tensor term's `name` and its `test` for all classes.
`profile`: null, or `columns` (the mean, standard deviation and rounded range of each covariate's
    column and of the response) and `magnitudes` (the typical size of each term's values).
`shareable`: whether it was saved so. A Cox model's cumulative hazard is then straight between its
    `steps`.
`terms`: one object for each coefficient array, as below.

Each of the `terms` has these.

`name`, `df`, `supported`: as on `result.tensors[name]`.
`geometry`: the grid: `shape`, `affine` (in millimetres), `space_code` (0 for no orientation),
    `unit` (the files' own), `labels` (for each mode, null or its name, its labels, and whether they
    may be mere positions), `sensors` (for each mode, each one's kind and place) and `cifti` (the
    XML of a CIFTI file's axes). The steps: `mask`, `present` (the rule that chose it), `cells`
    (voxels a side), `transform`, `scale` (the multipliers of `"standardize"`), the basis as
    `matrix0`, `matrix1`... (null for the identity; they include the cells' means) and its
    `description`, and `tied` (the two modes of a symmetric term). The cohort: `constant`, `overlap`
    and `coding` (the one value of binary masks). Format 1 has only `shape`, `affine`, `space_code`,
    `mask`, `constant`, the matrices and `description`.
`structure`: `ranks`, and `kind`: `"tucker"`, `"cp"` (the core is a vector of weights), `"cp
    matrix"` (laid out as Tucker) or `"full"` (no factors). A symmetric term has `"symmetric "`
    before its kind, the same layout, and its two modes as `tied`. At full rank, `diagonal` says
    whether that has parameters.
`entries`: the core and then each factor, flattened in C order, in the basis's coordinates.
`errors`: null, or for a term without its covariance, the standard errors of its `voxels` and
    `entries` (at low rank, of its free parameters). It then has no columns in `estimate.root`.
`span`: null, or the compact covariance of a full-rank term with far more entries than subjects. The
    term's columns in `estimate.root` are then coordinates along the orthonormal `directions`, and
    every other direction has the variance `prior`. Any `matrix0`, `matrix1`... take those arrays to
    the basis's coordinates.
`anchors`: the rows of each factor that `params` holds fixed.
`penalty`: null, or `name`, `alpha`, `on`, `options`, `stretch` and `height`. The penalty on t is
    `height` times the named one on `stretch * t`. The `adjacency` of `smooth` is null, or a list of
    graphs, each with its `mode`, `size` and `edges` (a row of lower positions, one of higher
    positions and one of weights).
`path`: null, or the tuning's `criterion`, `alphas`, `scores`, `dfs`, `divisors` (`x`, `y`,
    `deviance`) and `standardised`.
`selection`: null, or the rank search's `criterion` and `trials` (`structure`, `score`, `df`,
    `deviance`, `converged`).
`average`: null, or for `tensor`: the `candidates` (`kind`, `weight`, `deviance`), the `ordered`
    modes, the `transforms` that were tried and `n_varying`.
`test`: the reason why there is none, or the default test's `statistic`, `pvalue`, `df`, `df_denom`,
    `method`, `mc_error`, `n_resamples`, `n_failed`, `min_pvalue`, `null_distribution` and
    `warnings`. A partial test also has `effect`, `sd`, `predictable` and `profile` (a row of rising
    effects and one of their p-values). Format 2 has `pivots`, two estimating equations, instead.

A file in format 1 lacks the fields for what that release could not fit.
"""
