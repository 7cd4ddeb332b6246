# Writes sandwich_results.json, with which test_sandwich.py compares the covariances for dependent
# rows. From the project's root:
#
#     Rscript tests/reference/make_sandwich.R
#
# It needs sandwich and jsonlite. The data are synthetic, and are stored with their results.

library(sandwich)
set.seed(1)

firm <- rep(1:24, each = 20)
year <- rep(1:20, 24)
panel <- replicate(3, round(rnorm(24)[firm] + rnorm(20)[year] + rnorm(480), 3))
series <- replicate(3, round(as.numeric(arima.sim(list(ar = 0.6), 400)), 3))

in_panel <- lm(panel[, 3] ~ panel[, 1:2])
in_series <- lm(series[, 3] ~ series[, 1:2])
clustered <- function(cluster, ...) unname(vcovCL(in_panel, cluster = cluster, ...))
newey_west <- function(lag) unname(NeweyWest(in_series, lag = lag, prewhite = FALSE))

results <- list(
  version = as.character(packageVersion("sandwich")),
  panel = panel,
  firm_plain = clustered(firm, type = "HC0", cadjust = FALSE),
  two_way_plain = clustered(data.frame(firm, year), type = "HC0", cadjust = FALSE),
  firm_hc2 = clustered(firm, type = "HC2"),
  two_way_hc2 = clustered(data.frame(firm, year), type = "HC2"),
  series = series,
  newey_west = setNames(lapply(c(0, 4, 26), newey_west), c(0, 4, 26))
)
jsonlite::write_json(results, "tests/reference/sandwich_results.json", digits = 12, auto_unbox = TRUE)
