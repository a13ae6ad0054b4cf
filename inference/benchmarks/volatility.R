# Rscript volatility.R stochvol|tmb data.csv folder. It prints one line of numbers.
arguments <- commandArgs(TRUE)
returns <- read.csv(arguments[2])
y <- returns[, ncol(returns)]
cpu <- function(code) sum(system.time(code)[1:2])

if (arguments[1] == "stochvol") {
  # For three seeds, CPU seconds and the least effective size, at its default length.
  library(stochvol)
  priors <- specify_priors(
    mu = sv_normal(0, sqrt(10)), phi = sv_beta(20, 1.5), sigma2 = sv_inverse_gamma(2.5, 0.025)
  )
  for (seed in 1:3) {
    set.seed(seed)
    seconds <- cpu(fit <- svsample(y, priorspec = priors, keeptime = "last", quiet = TRUE))
    cat(seconds, min(coda::effectiveSize(para(fit)[, c("mu", "phi", "sigma")])), "")
  }
} else {
  # The value at the first point, and the seconds of a value with its gradient.
  library(TMB)
  setwd(arguments[3])
  writeLines(c(
    "#include <TMB.hpp>",
    "template <class Type> Type objective_function<Type>::operator()() {",
    "  DATA_VECTOR(y); PARAMETER(phi); PARAMETER(sd); PARAMETER(mu); PARAMETER_VECTOR(h);",
    "  Type total = dnorm(h(0), Type(0), sd / sqrt(1 - phi * phi), true);",
    "  for (int t = 1; t < y.size(); t++) total += dnorm(h(t), phi * h(t - 1), sd, true);",
    "  for (int t = 0; t < y.size(); t++) total += dnorm(y(t), Type(0), exp((mu + h(t)) / 2), true);",
    "  return -total;",
    "}"
  ), "returns.cpp")
  invisible(compile("returns.cpp", "-O2"))
  dyn.load(dynlib("returns"))
  points <- as.matrix(read.csv("points.csv", header = FALSE))
  start <- list(phi = points[1, 1], sd = points[1, 2], mu = points[1, 3], h = 0 * y)
  model <- MakeADFun(list(y = y), start, random = "h", DLL = "returns", silent = TRUE)
  value <- -model$fn(points[1, ])
  seconds <- cpu(for (i in seq_len(nrow(points))) {
    model$fn(points[i, ])
    model$gr(points[i, ])
  })
  cat("\n", format(value, digits = 12), seconds / nrow(points))
}
cat("\n")
