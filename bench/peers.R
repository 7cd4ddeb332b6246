# Times R's estimators for peers.py, which sends one job a line and reads one reply a line.
suppressMessages({
  library(robustbase)
  library(rrcov)
})
options(warn = -1)
invisible(compiler::enableJIT(0)) # the packages are compiled already; compiling this file would be timed
control <- lmrob.control(cov = "none", compute.outlier.stats = NULL)
with_errors <- lmrob.control(compute.outlier.stats = NULL)
smdm <- lmrob.control("KS2011", cov = "none", compute.outlier.stats = NULL)

slopes <- function(X, y, breakdown) {
  S <- getCov(CovSest(cbind(X, y), bdp = breakdown, method = "sfast"))
  solve(S[-nrow(S), -nrow(S)], S[-nrow(S), nrow(S)])
}

# The fastest call that gives each estimate: no formula, standard errors or extra diagnostics.
fits <- list(
  s = function(X, y) lmrob.S(cbind(1, X), y, control),
  mm = function(X, y) lmrob.fit(cbind(1, X), y, control),
  lts = function(X, y) ltsReg(X, y, mcd = FALSE),
  s_scatter = function(X, y) CovSest(X, method = "sfast"),
  mcd = function(X, y) covMcd(X),
  stahel_donoho = function(X, y) CovSde(X, nsamp = 1000),
  cov_regression_50 = function(X, y) slopes(X, y, 0.5),
  cov_regression_25 = function(X, y) slopes(X, y, 0.25)
)

# What tests/search_cases.py judges. An MM fit whose S stage did not converge is that S fit.
answer <- function(name, fit, n) {
  switch(name,
    s = fit$coefficients,
    mm = c(fit$coefficients, (if (is.null(fit$init.S)) fit else fit$init.S)$coefficients),
    lts = fit$raw.coefficients,
    s_scatter = c(getCenter(fit), getCov(fit)),
    mcd = seq_len(n) %in% fit$best,
    stahel_donoho = !getFlag(fit),
    fit
  )
}

read_members <- function(path, count, n, p, has_y) {
  source <- file(path, "rb")
  on.exit(close(source))
  lapply(seq_len(count), function(i) {
    X <- matrix(readBin(source, "double", n * p), n, p, byrow = TRUE)
    list(X = X, y = if (has_y) readBin(source, "double", n))
  })
}

now <- function() as.numeric(Sys.time())

# Fits members until all are done or `most` seconds have passed.
one_pass <- function(fit, members, most) {
  results <- list()
  start <- now()
  for (member in members) {
    results[[length(results) + 1]] <- fit(member$X, member$y)
    if (now() - start > most) break
  }
  list(results = results, each = (now() - start) / length(results))
}

run <- function(name, count, n, p, has_y, least, most) {
  members <- read_members("data", count, n, p, has_y)
  rows <- unique(round(seq(1, n, length.out = 200)))
  set.seed(0)
  fits[[name]](members[[1]]$X[rows, , drop = FALSE], members[[1]]$y[rows]) # warm-up
  start <- now()
  first <- one_pass(fits[[name]], members, most)
  done <- members[seq_along(first$results)]
  times <- first$each
  while (now() - start < least) times <- c(times, one_pass(fits[[name]], done, Inf)$each)
  writeBin(as.double(unlist(lapply(first$results, answer, name = name, n = n))), "answers")
  paste(length(done), median(times))
}

# Times the expression in the file "call", which may use X, y, their data frame d, and the design X1.
# CPU time is counted in whole milliseconds, so the result is the mean of many calls.
run_call <- function(name, count, n, p, has_y, least, clock) {
  call <- str2lang(readLines("call"))
  members <- lapply(read_members("data", count, n, p, has_y), function(member) {
    c(member, list(d = as.data.frame(cbind(member$X, y = member$y)), X1 = cbind(1, member$X)))
  })
  seconds <- if (clock == "cpu") function() sum(proc.time()[1:2]) else now
  set.seed(0)
  start <- seconds()
  eval(call, members[[1]])
  first <- seconds() - start
  if (first > 1 + least) return(paste(1, first)) # too long for a warm-up to matter
  n_calls <- 0
  start <- seconds()
  while (n_calls == 0 || seconds() - start < least) {
    eval(call, members[[n_calls %% count + 1]])
    n_calls <- n_calls + 1
  }
  paste(n_calls, (seconds() - start) / n_calls)
}

reply <- function(text) {
  cat("\nreply", gsub("\n", " ", text), "\n")
  flush(stdout())
}

reply(sprintf(
  "R %s, robustbase %s, rrcov %s, with %s", getRversion(), packageVersion("robustbase"),
  packageVersion("rrcov"), basename(dirname(extSoftVersion()[["BLAS"]]))
))
jobs <- file("stdin", "r")
while (length(line <- readLines(jobs, 1))) {
  job <- lapply(strsplit(line, " ")[[1]], type.convert, as.is = TRUE)
  runner <- if (job[[1]] == "call") run_call else run
  reply(tryCatch(do.call(runner, job), error = function(e) paste("failed:", conditionMessage(e))))
}
