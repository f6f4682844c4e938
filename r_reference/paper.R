# Fasano, Rebaudo and Anceschi in plain R, with dense matrices and the paper's own names.
# It is the R side of mnpbridge.validate. Nothing here comes from the Python package.
#
# The classes are 1, ..., L. The coefficients are those of X for each class but the base, then those
# of `specific` for each class, then those of `shared`. Attributes are arrays (n, L, terms).
# A prior is the paper's nu, or list(mean, root) for N(xi, Omega) with Omega = root root'.

gaussian_prior <- function(mean, cov) list(mean = mean, root = t(chol(cov)))

as_prior <- function(prior, q) {
  if (is.list(prior)) prior else list(mean = numeric(q), root = diag(prior, q))
}

symmetric <- function(M) (M + t(M)) / 2

terms_in <- function(attributes) if (is.null(attributes)) 0 else dim(attributes)[3]

block_diagonal <- function(parts) {
  last <- function(size) cumsum(c(0, vapply(parts, size, numeric(1))))
  rows <- last(nrow)
  columns <- last(ncol)
  M <- matrix(0, max(rows), max(columns))
  for (b in seq_along(parts)) {
    M[rows[b] + seq_len(nrow(parts[[b]])), columns[b] + seq_len(ncol(parts[[b]]))] <- parts[[b]]
  }
  M
}

# The paper's V for a ranking, lower being better: a row for each alternative and each one in the
# tier below. The rows that join the first of each tier come first, then those of the second, etc.
ranking_rows <- function(ranks, offered) {
  tier <- match(ranks, sort(unique(ranks[offered])))
  tier[!offered] <- NA
  place <- vapply(seq_along(tier), function(l) sum(tier[seq_len(l)] == tier[l], na.rm = TRUE), 0)
  pairs <- which(outer(tier + 1, tier, "=="), arr.ind = TRUE)
  pairs <- pairs[order(pmax(place[pairs[, 1]], place[pairs[, 2]]), tier[pairs[, 1]]), , drop = FALSE]
  unit <- diag(length(ranks))
  unit[pairs[, 2], , drop = FALSE] - unit[pairs[, 1], , drop = FALSE]
}

# Proposition 1: the matrices X-bar and Lambda. A case has a row for each rival that was on offer,
# and is repeated as often as its weight says. `ranks`, (n, L), take the place of the choices.
dual_model <- function(y, X, Sigma, base = nrow(Sigma), shared = NULL, specific = NULL,
                       offered = matrix(1, length(y), nrow(Sigma)), weights = rep(1, length(y)),
                       ranks = NULL) {
  L <- nrow(Sigma)
  rows_of <- function(i) {
    if (!is.null(ranks)) return(ranking_rows(ranks[i, ], offered[i, ] > 0))
    V <- diag(L)[setdiff(which(offered[i, ] > 0), y[i]), , drop = FALSE]
    V[, y[i]] <- -1
    V
  }
  has_rows <- vapply(seq_along(y), function(i) nrow(rows_of(i)) > 0, TRUE)
  cases <- lapply(rep(seq_along(y), weights * has_rows), function(i) {
    of_case <- function(attributes) matrix(as.numeric(attributes[i, , ]), L, terms_in(attributes))
    own <- of_case(specific)
    utilities <- cbind(
      kronecker(diag(L)[, -base, drop = FALSE], X[i, , drop = FALSE]),
      block_diagonal(lapply(seq_len(L), function(l) own[l, , drop = FALSE])),
      of_case(shared)
    )
    V <- rows_of(i)
    list(Xbar = -V %*% utilities, Lambda = V %*% Sigma %*% t(V))
  })
  noise <- lapply(cases, `[[`, "Lambda")
  owner <- rep(seq_along(cases), vapply(noise, nrow, numeric(1)))
  list(
    Xbar = do.call(rbind, lapply(cases, `[[`, "Xbar")), Lambda = block_diagonal(noise),
    blocks = unname(split(seq_along(owner), owner))
  )
}

# mnpbridge's default, from its manual. On centred terms of unit SD, each of the L classes has
# independent N(0, 2.5^2 / 2) coefficients. `root` takes them to the user's units and base.
default_prior <- function(X, base, shared, specific, offered, weights) {
  L <- ncol(offered)
  average <- function(x, w) sum(w * x) / sum(w)
  is_flat <- function(x) diff(range(x)) <= 1e-14 * abs(x[1])
  intercept <- Find(function(j) is_flat(X[, j]) && X[1, j] != 0, seq_len(ncol(X)))
  # What a coefficient of 1 on a standardised term adds to the term's own, and to those of X.
  standardise <- function(x, w) {
    centre <- if (is.null(intercept)) 0 else average(x, w)
    unit <- sqrt(average((x - if (is_flat(x)) 0 else centre)^2, w))
    slope <- if (unit > 0) 1 / unit else 1
    shift <- numeric(ncol(X))
    shift[intercept] <- -centre * slope / X[1, intercept]
    list(slope = slope, shift = shift)
  }
  one_class <- matrix(0, ncol(X), ncol(X))
  for (j in seq_len(ncol(X))) {
    term <- standardise(X[, j], weights)
    one_class[, j] <- replace(term$shift, j, term$slope)
  }
  less_base <- diag(L)[-base, , drop = FALSE]
  less_base[, base] <- -1
  slopes <- numeric()
  shifts <- matrix(0, (L - 1) * ncol(X), 0)
  for (l in seq_len(L)) {
    kept <- offered[, l] > 0 | !any(offered[, l] > 0)
    for (k in seq_len(terms_in(specific))) {
      term <- standardise(specific[kept, l, k], weights[kept])
      slopes <- c(slopes, term$slope)
      shifts <- cbind(shifts, c(outer(term$shift, less_base[, l])))
    }
  }
  share <- offered / rowSums(offered)
  for (k in seq_len(terms_in(shared))) {
    x <- matrix(shared[, , k], ncol = L)
    slopes <- c(slopes, 1 / sqrt(average(rowSums(share * (x - rowSums(share * x))^2), weights)))
  }
  root <- block_diagonal(list(kronecker(less_base, one_class), diag(slopes, length(slopes))))
  root[seq_len(nrow(shifts)), L * ncol(X) + seq_len(ncol(shifts))] <- shifts
  list(mean = numeric(nrow(root)), root = 2.5 / sqrt(2) * root)
}

log_likelihood <- function(dual, beta) {
  margins <- drop(dual$Xbar %*% beta)
  sum(vapply(dual$blocks, function(i) {
    if (length(i) == 1) return(stats::pnorm(margins[i] / sqrt(dual$Lambda[i, i]), log.p = TRUE))
    rule <- if (length(i) <= 3) mvtnorm::TVPACK(1e-12) else mvtnorm::GenzBretz(50000, 0, 3e-4)
    log(mvtnorm::pmvnorm(upper = margins[i], sigma = symmetric(dual$Lambda[i, i]), algorithm = rule))
  }, numeric(1)))
}

# Proposition 1 at random coefficients. Each moves the margins about alike, whatever its unit, and
# no margin is far enough in a tail to trouble pmvnorm.
proposition_1 <- function(dual, points) {
  standard <- dual$Xbar / sqrt(diag(dual$Lambda))
  reach <- apply(abs(standard), 2, max)
  beta <- matrix(stats::rnorm(length(reach) * points), ncol = points) / ifelse(reach > 0, reach, 1)
  beta <- t(beta) * 1.5 / pmax(apply(abs(standard %*% beta), 2, max), 0.1)
  list(beta = beta, loglike = apply(beta, 1, log_likelihood, dual = dual))
}

theorem_1 <- function(dual, prior) {
  prior <- as_prior(prior, ncol(dual$Xbar))
  Omega <- tcrossprod(prior$root)
  loadings <- dual$Xbar %*% prior$root
  total <- symmetric(tcrossprod(loadings) + dual$Lambda)
  s <- sqrt(diag(total))
  list(
    xi = prior$mean, Omega = Omega,
    Delta = tcrossprod(prior$root, loadings / s) / sqrt(diag(Omega)),
    gamma = drop(dual$Xbar %*% prior$mean) / s, Gamma = total / outer(s, s)
  )
}

# N draws of V1 ~ N(0, Gamma) given V1 > -gamma. Rejection is refused beyond `work`, and the Gibbs
# sampler thins as far as `work` allows. Work is counted in seconds of a typical core.
truncated_draws <- function(gamma, Gamma, N, sampler, work) {
  h <- length(gamma)
  # rtmvnorm tests det(sigma) > 0, which underflows. The orthant is the same at every scale.
  scale <- exp(as.numeric(determinant(Gamma)$modulus) / (2 * h))
  draw <- function(count, ...) {
    z <- tmvtnorm::rtmvnorm(count, gamma / scale, lower = rep(0, h), ...)
    if (!all(is.finite(z) & z > -1e-6)) stop("rtmvnorm's draws are not finite, or not positive")
    matrix(z, count)
  }
  if (sampler != "gibbs") {
    rate <- mvtnorm::pmvnorm(upper = gamma, sigma = Gamma, algorithm = mvtnorm::GenzBretz(1000))
    is_affordable <- isTRUE(N * (1e-6 + 6e-8 * h) <= work * rate)
    if (sampler == "rejection" && !is_affordable) stop("rejection would accept too few proposals")
    sampler <- if (is_affordable) "rejection" else "gibbs"
  }
  if (sampler == "rejection") {
    z <- draw(N, sigma = Gamma / scale^2, algorithm = "rejection")
  } else {
    H <- chol2inv(chol(Gamma / scale^2))
    gibbs <- function(count, start, thinning) {
      draw(count, H = H, algorithm = "gibbs", start.value = pmax(start, 0), thinning = thinning)
    }
    most <- max(floor(work / (N * (6e-8 * h + 1.5e-9 * h^2))), 1)
    pilot <- gibbs(2000, pmax(gamma / scale, 0) + 1 / sqrt(diag(H)), ceiling(most / 10))
    # The sampler is slowest along the widest axes.
    slow <- pilot[-(1:1000), , drop = FALSE] %*% eigen(Gamma, TRUE)$vectors[, seq_len(min(h, 20))]
    memory <- max(diag(stats::cor(slow[-1, , drop = FALSE], slow[-1000, , drop = FALSE])), 0.01)
    z <- gibbs(N, pilot[2000, ], min(ceiling(-1.5 * ceiling(most / 10) / log(memory)), most))
  }
  sweep(scale * z, 2, gamma)
}

algorithm_1 <- function(dual, prior, N, sampler = c("auto", "rejection", "gibbs"), work = 30) {
  sun <- theorem_1(dual, prior)
  omega <- sqrt(diag(sun$Omega))
  root <- chol(sun$Gamma)
  if (min(diag(root)) < 1e-6) stop("the prior is so wide that Gamma is all but singular")
  half <- backsolve(root, t(sun$Delta), transpose = TRUE)
  # [1]
  V0 <- mvtnorm::rmvnorm(N, sigma = symmetric(stats::cov2cor(sun$Omega) - crossprod(half)))
  # [2]
  V1 <- truncated_draws(sun$gamma, sun$Gamma, N, match.arg(sampler), work)
  # [3]
  t(sun$xi + omega * t(V0 + V1 %*% backsolve(root, half)))
}

# The mean and covariance of N(mu, Sigma) given z > 0. `by` names a package, or is a function that
# returns them as a list. Both packages integrate by simulation, and the seed makes their answer
# a fixed function of its input, so that an iteration has a fixed point.
truncated_moments <- function(mu, Sigma, by, seed) {
  d <- length(mu)
  set.seed(seed)
  found <- if (is.function(by)) {
    by(mu, Sigma)
  } else if (by == "MomTrunc") {
    # Not onlymeanTMD: in MomTrunc 6.1 it is wrong, from two dimensions on, for variances like these.
    MomTrunc::meanvarTMD(rep(0, d), rep(Inf, d), mu, Sigma, dist = "normal")[c("mean", "varcov")]
  } else {
    tmvtnorm::mtmvnorm(mu, Sigma, rep(0, d), rep(Inf, d))
  }
  found <- unlist(found, use.names = FALSE)
  list(mean = found[seq_len(d)], cov = symmetric(matrix(found[-seq_len(d)], d)))
}

# Stops after `sweeps` sweeps, or sooner once the means are within `tol` SDs of the fixed point.
# Sweeps close in slowly when there are more cases than terms. With `leap`, each sweep is followed
# by a leap to where the rest would end if they were linear, which leaves the fixed point alone.
# The start is the prior mean of z, or with `truncate_start` that of its truncated blocks.
algorithm_2 <- function(dual, prior, sweeps = 200, tol = 0, moments = "MomTrunc", leap = FALSE,
                        truncate_start = FALSE) {
  prior <- as_prior(prior, ncol(dual$Xbar))
  precision <- solve(dual$Lambda)
  loadings <- dual$Xbar %*% prior$root
  # V = (Omega^-1 + X-bar' Lambda^-1 X-bar)^-1, with no need to invert Omega.
  inner <- solve(diag(ncol(loadings)) + crossprod(loadings, precision %*% loadings))
  V <- prior$root %*% inner %*% t(prior$root)
  gain <- prior$root %*% inner %*% t(precision %*% loadings)
  H <- precision %*% loadings %*% inner %*% t(precision %*% loadings)
  expected <- drop(dual$Xbar %*% prior$mean)

  # [1]
  Sigma_star <- lapply(dual$blocks, function(i) {
    symmetric(solve(precision[i, i, drop = FALSE] - H[i, i, drop = FALSE]))
  })
  for (i in dual$blocks) H[i, i] <- 0
  owner <- rep(seq_along(dual$blocks), lengths(dual$blocks))
  mu <- Ez <- expected
  var_z <- 0 * H
  for (b in seq_along(dual$blocks)[truncate_start > 0]) {
    i <- dual$blocks[[b]]
    Ez[i] <- truncated_moments(mu[i], Sigma_star[[b]], moments, b)$mean
  }

  # [2]
  for (t in seq_len(sweeps)) {
    before <- Ez
    for (b in seq_along(dual$blocks)) {
      i <- dual$blocks[[b]]
      mu[i] <- expected[i] + Sigma_star[[b]] %*% (H[i, , drop = FALSE] %*% (Ez - expected))
      found <- truncated_moments(mu[i], Sigma_star[[b]], moments, b)
      Ez[i] <- found$mean
      var_z[i, i] <- found$cov
    }
    if (tol == 0 && t < sweeps) next
    # [3] and [4], as the moments of beta.
    sd <- sqrt(diag(V) + rowSums((gain %*% var_z) * gain))
    response <- var_z %*% H
    rest <- solve(diag(nrow(H)) - response, (response * outer(owner, owner, "<")) %*% (Ez - before))
    distance <- max(abs(gain %*% cbind(rest, Ez - before)) / sd)
    if (!isTRUE(distance >= tol)) break
    if (leap) Ez <- Ez + drop(rest)
  }
  list(
    mean = prior$mean + drop(gain %*% (Ez - expected)), sd = sd, sweeps = t, distance = distance,
    response_sd = sqrt(diag(V) + rowSums((gain %*% solve(diag(nrow(H)) - response, var_z)) * gain)),
    blocks = Map(function(i, S) list(mean = mu[i], cov = S), dual$blocks, Sigma_star)
  )
}

# Not from the paper: expectation propagation (Minka, 2001), with a Gaussian site for the margins of
# each case. Stops once a sweep moves no mean or SD by more than `tol` SDs.
expectation_propagation <- function(dual, prior, sweeps = 50, tol = 1e-3, moments = "MomTrunc") {
  prior <- as_prior(prior, ncol(dual$Xbar))
  loadings <- dual$Xbar %*% prior$root
  expected <- drop(dual$Xbar %*% prior$mean)
  # The sites act on u = X-bar (beta - xi), which is N(0, K) a priori.
  K <- tcrossprod(loadings)
  site <- 0 * K
  shift <- u <- numeric(nrow(K))
  C <- K
  now <- Inf
  for (t in seq_len(sweeps)) {
    for (b in seq_along(dual$blocks)) {
      i <- dual$blocks[[b]]
      I <- diag(length(i))
      without <- solve(I - C[i, i] %*% site[i, i])
      S <- without %*% C[i, i]
      m <- drop(without %*% (u[i] - C[i, i] %*% shift[i]))
      total <- symmetric(S + dual$Lambda[i, i])
      z <- truncated_moments(expected[i] + m, total, moments, b)
      slope <- solve(total, z$mean - expected[i] - m)
      bend <- solve(total, t(I - solve(total, z$cov)))
      step <- solve(I - bend %*% S, bend) - site[i, i]
      pull <- solve(I - bend %*% S, slope + bend %*% m) - shift[i]
      site[i, i] <- site[i, i] + step
      shift[i] <- shift[i] + pull
      reach <- C[, i, drop = FALSE] %*% solve(I + step %*% C[i, i])
      u <- u + drop(reach %*% (pull - step %*% u[i]))
      C <- symmetric(C - reach %*% step %*% C[i, , drop = FALSE])
    }
    gain <- prior$root %*% solve(diag(ncol(loadings)) + crossprod(loadings, site %*% loadings))
    before <- now
    now <- cbind(prior$mean + gain %*% crossprod(loadings, shift), sqrt(rowSums(gain * prior$root)))
    distance <- max(abs(now - before) / now[, 2])
    if (!isTRUE(distance >= tol)) break
  }
  list(mean = now[, 1], sd = now[, 2], sweeps = t, distance = distance)
}
