# Writes r_results.json, with which test_r.py compares the estimators. From the project's root:
#
#     Rscript tests/reference/make.R
#
# It needs robustbase, rrcov and jsonlite. Synthetic data are stored with their results; the others
# are those of rx.datasets. A key that ends in _best comes from 5,000 subsets, and one that ends in
# _default is the median of nine runs with R's defaults.

suppressMessages({
  library(robustbase)
  library(rrcov)
})
set.seed(1)
MANY_SUBSETS <- 5000

bundled <- function(name) {
  unname(as.matrix(read.csv(file.path("robust_xp", "datasets", paste0(name, ".csv")))))
}

# Correlated normal columns. Values are rounded, so that the stored digits are the data.
predictors <- function(n, p) round(matrix(rnorm(n * p), n) + 0.7 * rnorm(n), 4)

# y = 1 + sum(x) + error. The first n_bad rows move by x_shift in one column and by y_shift in y.
plane <- function(n, p, errors, n_bad = 0, x_shift = 0, y_shift = 0) {
  X <- predictors(n, p)
  y <- 1 + rowSums(X) + errors(X)
  bad <- seq_len(n_bad)
  X[bad, 1] <- X[bad, 1] + x_shift
  y[bad] <- y[bad] + y_shift
  round(cbind(X, y, deparse.level = 0), 4)
}

# The first n_bad rows move by `shift`, with signs that alternate along the columns.
cloud <- function(n, p, n_bad, shift) {
  X <- predictors(n, p)
  X[seq_len(n_bad), ] <- X[seq_len(n_bad), ] + rep(shift * (-1)^seq_len(p), each = n_bad)
  round(X, 4)
}

median_of_nine <- function(run) median(replicate(9, run()))

# Tighter than R's defaults, so that a difference is not R's unfinished iteration.
converged <- function(...) {
  lmrob.control(
    ..., nResample = MANY_SUBSETS, best.r.s = 20, k.max = 5000, max.it = 5000, maxit.scale = 5000,
    refine.tol = 1e-10, rel.tol = 1e-10
  )
}

regression_results <- function(table) {
  X <- table[, -ncol(table), drop = FALSE]
  y <- table[, ncol(table)]
  design <- cbind(1, X)
  standard_errors <- function(fit) sqrt(diag(vcov(fit)))

  mm <- lmrob(y ~ X, control = converged())
  # The sandwich uses the S residuals. robustbase 0.95 may return those of another candidate.
  stopifnot(max(abs(y - design %*% mm$init.S$coefficients - mm$init.S$residuals)) < 1e-8)
  var_weights <- round(runif(length(y), 0.3, 4), 2)
  weighted <- lmrob(y ~ X, weights = var_weights, control = converged())
  smdm <- lmrob(y ~ X, control = converged(setting = "KS2014"))
  stopifnot(mm$converged, weighted$converged, smdm$converged)

  h <- ltsReg(X, y, mcd = FALSE)$quan
  trimmed_sum <- function() {
    residuals <- y - design %*% ltsReg(X, y, mcd = FALSE)$raw.coefficients
    sum(sort(residuals^2)[seq_len(h)])
  }
  list(
    s_scale_best = mm$scale, s_params = mm$init.S$coefficients,
    mm_params = coef(mm), mm_stderr = standard_errors(mm),
    var_weights = var_weights, weighted_params = coef(weighted), weighted_scale = weighted$scale,
    smdm_params = coef(smdm), smdm_scale = smdm$scale, smdm_stderr = standard_errors(smdm),
    lts_h = h, lts_objective_default = median_of_nine(trimmed_sum),
    qn_corrected = Qn(y), sn_corrected = Sn(y), tau_scale_of_y = scaleTau2(y)
  )
}

log_determinant <- function(S) as.numeric(determinant(S)$modulus)

# For any shape of X.
wide_results <- function(X) {
  ogk <- covOGK(X, n.iter = 2, sigmamu = scaleTau2)
  mrcd <- CovMrcd(X, alpha = 0.75)
  list(
    ogk_raw_location = ogk$center, ogk_raw_covariance = ogk$cov,
    mrcd_h = length(mrcd@best), mrcd_rho = mrcd@rho, mrcd_rows_from_0 = sort(mrcd@best) - 1
  )
}

scatter_results <- function(X) {
  s <- CovSest(X, method = "sfast", nsamp = MANY_SUBSETS, eps = 1e-10, maxiter = 5000)
  c(wide_results(X), list(
    s_location = getCenter(s), s_covariance = getCov(s), s_logdet_best = log_determinant(getCov(s)),
    mcd_h = covMcd(X)$quan,
    mcd_logdet_default = median_of_nine(function() log_determinant(cov(X[covMcd(X)$best, ])))
  ))
}

cases <- function(results_of, bundled_tables, synthetic_tables) {
  with_table <- function(table) c(list(table = table), results_of(table))
  c(lapply(bundled_tables, results_of), lapply(synthetic_tables, with_table))
}

normal <- function(X) rnorm(nrow(X))
regressions <- list(
  few_rows = plane(25, 3, normal, 3, y_shift = 10),
  leverage = plane(60, 4, normal, 12, x_shift = 8, y_shift = -15),
  heavy_tails = plane(51, 2, function(X) rt(nrow(X), 2)),
  unequal_spread = plane(80, 3, function(X) exp(X[, 1] / 2) * rnorm(nrow(X))),
  skewed = plane(40, 1, function(X) rexp(nrow(X)))
)
scatters <- list(few_rows = cloud(25, 3, 3, 6), cluster = cloud(70, 5, 15, 5))
wide <- list(square = cloud(24, 24, 3, 4), wide = cloud(20, 30, 3, 4))

results <- list(
  versions = list(
    R = as.character(getRversion()),
    robustbase = packageDescription("robustbase")$Version, rrcov = packageDescription("rrcov")$Version
  ),
  regression = cases(
    regression_results, sapply(c("telephone", "stars", "hbk"), bundled), regressions
  ),
  scatter = cases(
    scatter_results,
    list(stars = bundled("stars"), hbk = bundled("hbk")[, 1:3], bushfire = bundled("bushfire")),
    scatters
  ),
  wide = cases(wide_results, list(), wide)
)
text <- jsonlite::toJSON(results, auto_unbox = TRUE, digits = I(13))
writeLines(gsub('("\\w+":)', "\n\\1", text), file.path("tests", "reference", "r_results.json"))
