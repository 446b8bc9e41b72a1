"""Studies for the ordinal, survival, mixed and bias-reduced models.

Run as a script, it asks R for its answers to them and stores those in models/from_r.json, so that
the tests need no R. That takes Rscript with mgcv, brglm2, survival and lme4.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

ANSWERS = Path(__file__).parent / "models" / "from_r.json"
VOXELS = ["v0", "v1", "v2", "v3"]


def study(n=240, seed=0):
    """Every kind of response from one predictor, with 2 x 2 arrays both whole and as columns."""
    rng = np.random.RandomState(seed)  # its streams never change, and R's answers depend on them
    img, age, time = rng.normal(1, 1, (n, 2, 2)), rng.normal(size=n), np.arange(n) % 4 / 2
    site, person = rng.randint(0, 12, n), np.arange(n) // 4
    eta = 0.5 * age + img.reshape(n, 4) @ [0.6, -0.4, 0.0, 0.3] - 0.5
    shifts = 0.8 * rng.normal(size=12)[site]
    own = 0.9 * rng.normal(size=n // 4)[person]
    slopes = 0.7 * rng.normal(size=n // 4)[person] * time
    lasted, followed = rng.exponential(size=n) / np.exp(eta), rng.exponential(2.5, size=n)
    columns = {
        "y": eta + shifts + own + slopes + rng.normal(size=n),
        "sick": 1 * (rng.uniform(size=n) < special.expit(eta + shifts)),
        "count": rng.poisson(np.exp(eta / 2 + shifts / 2) * rng.gamma(3, 1 / 3, n)),
        "grade": np.searchsorted([-1.5, -0.3, 0.6, 2.0], eta + shifts + rng.logistic(size=n)),
        "days": np.ceil(10 * np.minimum(lasted, followed)),
        "died": 1 * (lasted <= followed),
        "age": age,
        "time": time,
        "site": site,
        "person": person,
        "sex": np.arange(n) % 2,
        "copies": rng.randint(1, 4, n),
    }
    table = pd.DataFrame(columns | dict(zip(VOXELS, img.reshape(n, 4).T, strict=True)))
    return table.assign(img=list(img))


SCRIPT = """
suppressMessages({library(mgcv); library(brglm2); library(survival); library(lme4)})
d <- read.csv(commandArgs(TRUE)[1]); d$site <- factor(d$site); d$person <- factor(d$person)
say <- function(name, values) cat(name, sprintf("%.12g", values), "\\n")
right <- "age + v0 + v1 + v2 + v3"
model <- function(left, more = "") as.formula(paste(left, "~", right, more))
closely <- gam.control(epsilon = 1e-11, newton = list(conv.tol = 1e-10))
random <- function(name, left, more, family) {
  fit <- gam(model(left, more), family, d, method = "REML", control = closely)
  say(paste0(name, ".params"), coef(fit)[1:6])
  say(paste0(name, ".bse"), sqrt(diag(vcov(fit)))[1:6])
  say(paste0(name, ".variances"), 1 / fit$sp); say(paste0(name, ".sites"), coef(fit)[7:18])
}
random("logistic", "sick", "+ s(site, bs = 're')", binomial())
random("poisson", "count", "+ s(site, bs = 're') + s(person, bs = 're')", poisson())
fit <- lmer(model("y", "+ (1 | site) + (1 + time || person)"), d,
            control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)))
say("crossed.params", fixef(fit)); say("crossed.bse", sqrt(diag(as.matrix(vcov(fit)))))
say("crossed.variances", sort(unlist(VarCorr(fit)))); say("crossed.llf", logLik(fit))
firth <- function(name, left, family, rows) {
  fit <- glm(model(left), family, d[rows, ], method = "brglmFit", type = "AS_mean",
             epsilon = 1e-12, maxit = 1000)
  say(paste0(name, ".params"), coef(fit)); say(paste0(name, ".bse"), sqrt(diag(vcov(fit))))
}
for (link in c("logit", "probit", "cloglog")) firth(link, "sick", binomial(link), 1:60)
firth("separated", "I(1 * (v0 > 1))", binomial(), 1:60); firth("log", "count", poisson(), 1:30)
fit <- coxph(model("Surv(days, died)", "+ strata(sex)"), d, cluster = site, eps = 1e-11)
say("cox.robust", sqrt(diag(vcov(fit)))); say("cox.martingale", resid(fit)[1:8])
say("cox.survival", summary(survfit(fit, d[1:2, ]), times = c(2, 7.5))$surv)
say("cox.concordance", concordance(fit)$concordance)
"""


def store_answers(data, code, path):
    with tempfile.TemporaryDirectory() as folder:
        data.drop(columns="img").to_csv(table := Path(folder, "study.csv"))
        (script := Path(folder, "answers.R")).write_text(code)
        said = subprocess.run(
            ["Rscript", script, table], stdout=subprocess.PIPE, check=True, text=True
        )
    answers = {
        name: list(map(float, rest)) for name, *rest in map(str.split, said.stdout.splitlines())
    }
    lines = ",\n".join(
        f" {json.dumps(name)}: {json.dumps(values)}" for name, values in answers.items()
    )
    path.write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    store_answers(study(), SCRIPT, ANSWERS)
