# Fasano, Rebaudo and Anceschi in plain R, with dense matrices and the paper's own names.
# The classes are 1, ..., L, and class L is the base. Nothing here comes from the Python package.

# Proposition 1: the matrices X-bar and Lambda.
dual_model <- function(y, X, Sigma) {
  L <- nrow(Sigma)
  n <- length(y)
  Xbar <- matrix(0, n * (L - 1), ncol(X) * (L - 1))
  Lambda <- matrix(0, n * (L - 1), n * (L - 1))
  blocks <- split(seq_len(n * (L - 1)), rep(seq_len(n), each = L - 1))
  for (i in seq_len(n)) {
    V <- diag(L)[-y[i], , drop = FALSE]
    V[, y[i]] <- -1
    Xbar[blocks[[i]], ] <- kronecker(-V[, -L, drop = FALSE], t(X[i, ]))
    Lambda[blocks[[i]], blocks[[i]]] <- V %*% Sigma %*% t(V)
  }
  list(Xbar = Xbar, Lambda = Lambda, blocks = blocks)
}

log_likelihood <- function(dual, beta) {
  margins <- drop(dual$Xbar %*% beta)
  sum(vapply(dual$blocks, function(i) {
    if (length(i) == 1) return(pnorm(margins[i] / sqrt(dual$Lambda[i, i]), log.p = TRUE))
    log(mvtnorm::pmvnorm(upper = margins[i], sigma = dual$Lambda[i, i], algorithm = mvtnorm::Miwa(1024)))
  }, numeric(1)))
}

theorem_1 <- function(dual, nu) {
  total <- nu^2 * tcrossprod(dual$Xbar) + dual$Lambda
  s <- sqrt(diag(total))
  list(Delta = nu * t(dual$Xbar / s), Gamma = total / outer(s, s))
}

algorithm_1 <- function(dual, nu, N, sampler = c("rejection", "gibbs")) {
  sun <- theorem_1(dual, nu)
  h <- nrow(sun$Gamma)
  regression <- sun$Delta %*% solve(sun$Gamma)
  residual <- diag(nrow(sun$Delta)) - regression %*% t(sun$Delta)
  V0 <- mvtnorm::rmvnorm(N, sigma = (residual + t(residual)) / 2)
  # rtmvnorm tests det(sigma) > 0, which underflows. The orthant is the same at every scale.
  scale <- exp(as.numeric(determinant(sun$Gamma)$modulus) / (2 * h))
  arguments <- list(N, rep(0, h), sun$Gamma / scale^2, lower = rep(0, h), algorithm = match.arg(sampler))
  if (arguments$algorithm == "gibbs") {
    arguments <- c(arguments, list(burn.in.samples = 5000, thinning = 20, start.value = rep(1, h)))
  }
  V1 <- scale * do.call(tmvtnorm::rtmvnorm, arguments)
  nu * (V0 + V1 %*% t(regression))
}

# Stops after `sweeps` sweeps, or sooner once no expectation moves by more than `tol`.
algorithm_2 <- function(dual, nu, sweeps = 200, tol = 0) {
  precision <- solve(dual$Lambda)
  scaled <- precision %*% dual$Xbar
  V <- solve(diag(ncol(scaled)) / nu^2 + crossprod(dual$Xbar, scaled))
  H <- scaled %*% V %*% t(scaled)
  d <- length(dual$blocks[[1]])
  lower <- rep(0, d)
  upper <- rep(Inf, d)

  # [1]
  Sigma_star <- lapply(dual$blocks, function(i) {
    S <- solve(precision[i, i, drop = FALSE] - H[i, i, drop = FALSE])
    (S + t(S)) / 2
  })
  mu <- Ez <- numeric(nrow(H))
  # Not onlymeanTMD: in MomTrunc 6.1 it is wrong, from two dimensions on, for variances like these.
  moments <- function(b) {
    MomTrunc::meanvarTMD(lower, upper, mu[dual$blocks[[b]]], Sigma_star[[b]], dist = "normal")
  }

  # [2]
  for (t in seq_len(sweeps)) {
    before <- Ez
    for (b in seq_along(dual$blocks)) {
      i <- dual$blocks[[b]]
      mu[i] <- Sigma_star[[b]] %*% (H[i, -i, drop = FALSE] %*% Ez[-i])
      Ez[i] <- moments(b)$mean
    }
    if (max(abs(Ez - before)) < tol) break
  }

  # [3] and [4], as the moments of beta.
  var_z <- matrix(0, nrow(H), nrow(H))
  for (b in seq_along(dual$blocks)) {
    i <- dual$blocks[[b]]
    var_z[i, i] <- moments(b)$varcov
  }
  gain <- V %*% t(scaled)
  list(mean = drop(gain %*% Ez), sd = sqrt(diag(V + gain %*% var_z %*% t(gain))), sweeps = t)
}
