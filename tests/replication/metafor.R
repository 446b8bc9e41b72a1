# Writes metafor.json: Rscript metafor.R
suppressMessages({library(metafor); library(jsonlite)})
bcg <- escalc("RR", tpos, tneg, cpos, cneg, data = dat.bcg)
sets <- list(
  bcg = list(as.numeric(bcg$yi), sqrt(bcg$vi)),
  unequal = list(c(0.92, 0.35, 1.4, 0.61, -0.2), c(0.08, 0.15, 0.3, 0.22, 0.6)),
  agreeing = list(c(0.81, 0.78, 0.85, 0.8), c(0.1, 0.25, 0.2, 0.4)),
  two = list(c(3.1, 12.5), c(1.2, 2.6))
)
answers <- lapply(sets, function(set) {
  fit <- rma(set[[1]], sei = set[[2]], test = "adhoc", control = list(threshold = 1e-9, stepadj = 0.5, maxiter = 1e4))
  further <- predict(fit)
  list(effects = set[[1]], sds = set[[2]], effect = fit$beta[1], sd = fit$se, pvalue = fit$pval,
       interval = c(fit$ci.lb, fit$ci.ub), prediction = c(further$pi.lb, further$pi.ub),
       tau2 = fit$tau2, i2 = fit$I2 / 100, heterogeneity_pvalue = fit$QEp,
       weights = as.numeric(weights(fit)) / 100)
})
write_json(answers, "metafor.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
