"""From a formula and a table to a response, covariates and terms."""
