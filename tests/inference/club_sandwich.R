# Writes club_sandwich.json: Rscript club_sandwich.R > club_sandwich.json
suppressMessages(library(clubSandwich))
set.seed(3)
site <- rep(1:12, c(25, 2, 3, 3, 4, 4, 5, 6, 8, 1, 9, 10))
n <- length(site)
d <- data.frame(site, policy = round(rnorm(12), 2)[site], age = round(rnorm(n), 2))
d$y <- round(0.5 * d$age + rnorm(12)[site] + rnorm(n), 2)

answers <- function(fit) {
  V <- vcovCR(fit, cluster = site, type = "CR2")
  list(cov = as.vector(as.matrix(V)), independent = coef_test(fit, V)$df_Satt)
}
fit <- lm(y ~ policy + age, d)
gaussian <- answers(fit)

# The working covariance, from each cluster's mean product of residuals.
e <- split(resid(fit), site)
m <- lengths(e)
products <- sapply(e, function(r) sum(r)^2 - sum(r^2)) / (m * (m - 1))
shared <- weighted.mean(products[m > 1], (1 - 1 / m)[m > 1])
noise <- mean(resid(fit)^2) - shared
# It sets the degrees of freedom alone; the sandwich keeps its adjustment for independent rows.
V <- vcovCR(fit, cluster = site, type = "CR2", inverse_var = FALSE)
attr(V, "target") <- lapply(m, function(k) noise * diag(k) + shared)
gaussian$exchangeable <- coef_test(fit, V)$df_Satt

numbers <- function(x) paste0("[", paste(signif(x, 12), collapse = ", "), "]")
object <- function(x) paste0("{\n", paste0('"', names(x), '": ', x, collapse = ",\n"), "\n}")
cat(object(c(
  version = paste0('"', packageVersion("clubSandwich"), '"'),
  data = object(sapply(d, numbers)),
  gaussian = object(sapply(gaussian, numbers))
)), "\n", sep = "")
