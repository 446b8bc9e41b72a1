"""Studies for splines and correlated slopes.

Run as a script, it asks R for its answers to them and stores those in models/smooths_from_r.json,
so that the tests need no R. That takes Rscript with mgcv and lme4.
"""

from pathlib import Path

import numpy as np
from model_studies import store_answers, study
from scipy import special

ANSWERS = Path(__file__).parent / "models" / "smooths_from_r.json"
NEW_YEARS = [5.0, 21.0, 47.5, 79.0, 95.0]


def curved_study():
    """The responses follow a curve in `years`, and each person's slope goes with their level."""
    table, rng = study(), np.random.RandomState(1)
    years = np.round(rng.uniform(20, 80, len(table)), 1)
    curve = np.sin(years / 9) * (1 + table["sex"] / 2) + 0.6 * table["v0"] - 0.6
    levels, slopes = rng.normal(size=(2, 60))[:, table["person"]]
    own = levels + (0.6 * levels + 0.7 * slopes) * table["time"]
    return table.assign(
        years=years,
        group=np.where(table["sex"], "m", "f"),
        bent=curve + 0.7 * rng.normal(size=len(table)),
        ill=1 * (rng.uniform(size=len(table)) < special.expit(1.5 * curve)),
        growth=0.3 * table["time"] + 0.3 * table["v0"] + own + rng.normal(size=len(table)),
        events=rng.poisson(np.exp(0.5 + 0.2 * table["v0"] + own / 2)),
    )


SCRIPT = """
suppressMessages({library(mgcv); library(lme4); library(splines)})
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE); d$site <- factor(d$site)
new <- transform(d[1:5, ], years = c(5, 21, 47.5, 79, 95))
say <- function(name, values) cat(name, sprintf("%.12g", values), "\\n")
closely <- gam.control(epsilon = 1e-11, newton = list(conv.tol = 1e-10))
placed <- function(x, k, step) {
  inner <- quantile(unique(x), seq(0, 1, length.out = k))[-c(1, k)]
  c(floor(min(x) / step) * step, inner, ceiling(max(x) / step) * step)
}
curve <- function(name, formula, family = gaussian(), k = 10) {
  knots <- list(years = placed(d$years, k, 5), age = placed(d$age, 10, 0.5))
  fit <- gam(formula, family, d, method = "REML", knots = knots, control = closely)
  found <- predict(fit, new, se.fit = TRUE)
  say(paste0(name, ".eta"), found$fit); say(paste0(name, ".se"), found$se.fit)
  say(paste0(name, ".df"), sum(fit$edf[grepl("years", names(coef(fit)))]))
  say(paste0(name, ".v0"), c(coef(fit)["v0"], sqrt(vcov(fit)["v0", "v0"])))
}
curve("gaussian", bent ~ v0 + s(years, bs = "cr", k = 10))
curve("binomial", ill ~ v0 + s(years, bs = "cr", k = 10), binomial())
curve("two", bent ~ v0 + s(years, bs = "cr", k = 7) + s(age, bs = "cr", k = 10), k = 7)
curve("levels", bent ~ v0 + group + s(years, bs = "cr", k = 10, by = group))
curve("number", bent ~ v0 + s(years, bs = "cr", k = 10, by = age))
curve("sites", I(bent + y) ~ v0 + s(years, bs = "cr", k = 10) + s(site, bs = "re"))
fit <- lm(bent ~ ns(years, df = 4, Boundary.knots = c(20, 80)), d)
say("ns.params", coef(fit)); say("ns.eta", predict(fit, new))

exactly <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
mixed <- function(right, reml = FALSE) {
  lmer(as.formula(paste("growth ~", right)), d, REML = reml, control = exactly)
}
for (reml in c(TRUE, FALSE)) {
  fit <- mixed("time + v0 + (1 + time | person) + (1 | site)", reml)
  name <- if (reml) "reml" else "ml"
  say(paste0(name, ".params"), fixef(fit)); say(paste0(name, ".llf"), logLik(fit))
  say(paste0(name, ".bse"), sqrt(diag(as.matrix(vcov(fit)))))
  say(paste0(name, ".covariance"), VarCorr(fit)$person); say(paste0(name, ".scale"), sigma(fit)^2)
  say(paste0(name, ".effects"), t(ranef(fit)$person[1:3, ]))
}
say("ml.criteria", c(AIC(fit), BIC(fit)))
fit <- mixed("time + (1 + time + v0 | person)", TRUE)
say("three.covariance", VarCorr(fit)$person); say("three.llf", logLik(fit))
steps <- anova(mixed("time + (1 | person)"), mixed("time + (1 + time || person)"),
               mixed("time + (1 + time | person)"), mixed("time + v0 + (1 + time | person)"))
say("anova.statistic", steps$Chisq[-1]); say("anova.pvalue", steps[-1, "Pr(>Chisq)"])
counts <- function(formula) {
  glmer(formula, d, poisson, nAGQ = 0, control = glmerControl("bobyqa", tolPwrss = 1e-12))
}
fit <- counts(events ~ v0 + (1 + time | person))
say("poisson.params", fixef(fit)); say("poisson.covariance", VarCorr(fit)$person)
say("poisson.statistic", anova(counts(events ~ v0 + (1 | person)), fit)$Chisq[2])
"""

if __name__ == "__main__":
    store_answers(curved_study(), SCRIPT, ANSWERS)
