# The peers in R. Usage: Rscript peers.R task file repeats. The file holds the task's input as
# JSON, and is overwritten with the median time, the peak memory and the answers.

arguments <- commandArgs(trailingOnly = TRUE)
here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(here, "..", "r_reference", "paper.R"))

# Each task does its set-up, and returns the work that is timed.
tasks <- list(
  versions = function(given) function() {
    versions <- sapply(given$packages, function(p) {
      if (requireNamespace(p, quietly = TRUE)) format(packageVersion(p)) else "not installed"
    })
    blas <- if (grepl("openblas", sessionInfo()$BLAS, ignore.case = TRUE)) "OpenBLAS" else "not OpenBLAS"
    as.list(c(R = paste0(getRversion(), " (", blas, ")"), versions))
  },
  moments = function(given) {
    loadNamespace("MomTrunc")
    d <- ncol(given$mean)
    function() t(sapply(seq_len(nrow(given$mean)), function(i) {
      found <- MomTrunc::meanvarTMD(rep(0, d), rep(Inf, d), given$mean[i, ], given$cov[i, , ], dist = "normal")
      c(found$mean, found$varcov)
    }))
  },
  pfm = function(given) {
    loadNamespace("MomTrunc")
    function() algorithm_2(dual_model(given$y, given$X, given$Sigma), given$nu, sweeps = 40)
  },
  mvrandn = function(given) {
    loadNamespace("TruncatedNormal")
    sun <- theorem_1(dual_model(given$y, given$X, diag(3)), given$nu)
    h <- nrow(sun$Gamma)
    gain <- given$nu * sun$Delta %*% solve(sun$Gamma)
    function() drop(gain %*% rowMeans(TruncatedNormal::mvrandn(rep(0, h), rep(Inf, h), sun$Gamma, 1000)))
  },
  # Both get the design as differences from the base, (n, J, q), and choices from 0 for the base.
  MNP = function(given) {
    loadNamespace("MNP")
    J <- dim(given$design)[2]
    data <- data.frame(y = factor(given$choice, 0:J))
    attributes <- lapply(seq_len(J), function(j) matrix(given$design[, j, -given$constants], nrow(data)))
    names(attributes) <- seq_len(J)
    names <- paste0("x", seq_len(ncol(attributes[[1]])))
    function() {
      fit <- do.call(MNP::mnp, list(
        y ~ 1, data, choiceX = attributes, cXnames = names, base = "0",
        n.draws = given$sweeps, burnin = given$sweeps / 10, thin = 4
      ))
      q <- dim(given$design)[3]
      beta <- fit$param[, order(c(given$constants, seq_len(q)[-given$constants]))]
      list(beta = unname(beta), lower = unname(fit$param[, -seq_len(q)]))
    }
  },
  MNP_ranked = function(given) {
    loadNamespace("MNP")
    data <- as.data.frame(given$data)
    function() {
      fit <- MNP::mnp(
        cbind(LDP, NFP, SKG, JCP) ~ gender + education + age, data, trace = FALSE,
        n.draws = given$sweeps, burnin = given$sweeps / 10, thin = 4
      )
      list(beta = unname(fit$param[, c(t(matrix(1:12, 3)))]), lower = unname(fit$param[, -(1:12)]))
    }
  },
  bayesm = function(given) {
    loadNamespace("bayesm")
    J <- dim(given$design)[2]
    X <- apply(given$design, 3, function(x) c(t(x)))
    data <- list(p = J + 1, y = ifelse(given$choice == 0, J + 1, given$choice), X = X)
    function() {
      mcmc <- list(R = given$sweeps, keep = 5, nprint = 0)
      capture.output(fit <- bayesm::rmnpGibbs(data, list(A = diag(1e-6, ncol(X))), mcmc))
      kept <- -seq_len(given$sweeps / 50)
      lower <- which(lower.tri(diag(J), diag = TRUE))
      list(beta = unclass(fit$betadraw)[kept, ], lower = unclass(fit$sigmadraw)[kept, lower])
    }
  },
  # It returns its sampler's own time, since fit_model goes on to compute a likelihood.
  RprobitB = function(given) {
    loadNamespace("RprobitB")
    options(RprobitB_progress = FALSE)
    data <- RprobitB::prepare_data(
      as.formula(given$formula), as.data.frame(given$data), re = given$random, id = given$panel
    )
    # Its default prior of the means, N(0, I), is far tighter than ours.
    prior <- list(D = diag(given$prior^2, data$P_r))
    square <- function(draws, size) array(draws, c(nrow(draws), size, size))
    function() {
      fit <- RprobitB::fit_model(data, R = given$sweeps, B = given$warm_up, prior = prior)
      kept <- fit$gibbs_samples$gibbs_samples_nbt
      list(
        seconds = as.numeric(fit$comp_time, units = "secs"), means = unname(kept$b),
        tastes = square(kept$Omega, data$P_r), errors = square(kept$Sigma, data$J - 1)
      )
    }
  }
)

set.seed(1)
work <- tasks[[arguments[1]]](jsonlite::fromJSON(arguments[2]))
answers <- list()
seconds <- numeric()
for (i in seq_len(as.integer(arguments[3]))) {
  started <- Sys.time()
  answers[[i]] <- work()
  seconds[i] <- as.numeric(Sys.time() - started, units = "secs")
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", status, value = TRUE))) / 1e3
result <- list(seconds = median(seconds), megabytes = peak, answers = answers)
jsonlite::write_json(result, arguments[2], auto_unbox = TRUE, digits = 12)
