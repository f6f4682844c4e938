# Run paper.R on simulated data, and write recordings.json beside this file:
#
#     Rscript r_reference/record.R
#
# Needs MomTrunc, tmvtnorm, mvtnorm, coda and jsonlite.

here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "paper.R"))

DRAWS <- 20000

record <- function(name, seed, n, p, L, correlated, nu, sampler) {
  message(name)
  set.seed(seed)
  X <- cbind(1, matrix(round(rnorm(n * (p - 1), sd = 0.5), 3), n))
  Sigma <- diag(L)
  if (correlated) {
    scale <- seq(0.8, 1.3, length.out = L)
    Sigma <- round(0.5^abs(outer(1:L, 1:L, "-")) * outer(scale, scale), 4)
  }
  beta <- round(rnorm(p * (L - 1), sd = 1 / sqrt(p)), 3)
  y <- max.col(cbind(X %*% matrix(beta, p), 0) + mvtnorm::rmvnorm(n, sigma = Sigma))
  y[1:L] <- 1:L

  dual <- dual_model(y, X, Sigma)
  sun <- theorem_1(dual, nu)
  corner <- function(M) M[seq_len(min(nrow(M), 6)), seq_len(min(ncol(M), 6)), drop = FALSE]
  draws <- algorithm_1(dual, nu, DRAWS, sampler, work = if (sampler == "gibbs") 30 else 3600)
  squares <- sweep(draws, 2, colMeans(draws))^2
  standard_error <- function(x) unname(apply(x, 2, sd) / sqrt(coda::effectiveSize(x)))
  list(
    name = name, seed = seed, nu = nu, y = y, X = X, Sigma = Sigma,
    beta = beta, loglike = log_likelihood(dual, beta),
    Delta_corner = corner(sun$Delta), Gamma_corner = corner(sun$Gamma),
    pfm = algorithm_2(dual, nu, tol = 1e-8, sweeps = if (L < 4) 2000 else 200)[c("mean", "sd")],
    draws = list(
      sampler = sampler, count = DRAWS,
      mean = colMeans(draws), mean_se = standard_error(draws),
      variance = colMeans(squares), variance_se = standard_error(squares)
    )
  )
}

cases <- list(
  record("L2_tall_identity", 1, n = 9, p = 2, L = 2, FALSE, nu = 2, "rejection"),
  record("L2_wide_correlated", 2, n = 12, p = 20, L = 2, TRUE, nu = 1, "gibbs"),
  record("L3_tall_identity", 3, n = 5, p = 2, L = 3, FALSE, nu = 2, "rejection"),
  record("L3_tall_correlated", 4, n = 40, p = 3, L = 3, TRUE, nu = 5, "gibbs"),
  record("L3_wide_identity", 5, n = 12, p = 20, L = 3, FALSE, nu = 5, "gibbs"),
  record("L4_tall_identity", 6, n = 30, p = 2, L = 4, FALSE, nu = 2, "gibbs"),
  record("L4_wide_correlated", 7, n = 10, p = 15, L = 4, TRUE, nu = 1, "gibbs"),
  record("L5_tall_correlated", 8, n = 25, p = 2, L = 5, TRUE, nu = 2, "gibbs"),
  record("L5_wide_identity", 9, n = 8, p = 12, L = 5, FALSE, nu = 1, "gibbs")
)

packages <- c("MomTrunc", "tmvtnorm", "mvtnorm", "coda")
versions <- c(R = format(getRversion()), sapply(packages, function(p) format(packageVersion(p))))
as_json <- function(x) jsonlite::toJSON(x, auto_unbox = TRUE, digits = 12)
writeLines(
  c(
    paste0('{"versions": ', as_json(as.list(versions)), ', "cases": ['),
    paste(sapply(cases, as_json), collapse = ",\n"),
    "]}"
  ),
  file.path(here, "recordings.json")
)
