# The R side of the bridge. This file is evaluated once, in an environment of its own.

# Run one of the functions below. Conditions come back as values, and the user's random state
# and generator are left as they were.
guarded <- function(name, seed, ...) {
  kind <- RNGkind()
  state <- get0(".Random.seed", globalenv(), inherits = FALSE)
  on.exit({
    suppressWarnings(RNGkind(kind[1], kind[2], kind[3]))
    if (is.null(state)) {
      rm(".Random.seed", envir = globalenv())
    } else {
      assign(".Random.seed", state, envir = globalenv())
    }
  })
  set.seed(seed, "Mersenne-Twister", "Inversion", "Rejection")
  warnings <- character()
  error <- character()
  value <- withCallingHandlers(
    tryCatch(get(name)(...), error = function(condition) {
      error <<- conditionMessage(condition)
      NULL
    }),
    warning = function(condition) {
      warnings <<- union(warnings, conditionMessage(condition))
      invokeRestart("muffleWarning")
    },
    message = function(condition) invokeRestart("muffleMessage")
  )
  list(value, warnings, error)
}

# An environment that holds this source, and sees nothing of the user's.
evaluated <- function(source) {
  home <- new.env(parent = baseenv())
  eval(parse(text = source, keep.source = FALSE), home)
  home
}

call_in <- function(home, name, arguments) do.call(name, arguments, envir = home)

package_version_of <- function(package) {
  loadNamespace(package)
  as.character(utils::packageVersion(package))
}

r_version <- function() as.character(getRversion())

normal_draws <- function(size, sigma) {
  mvtnorm::rmvnorm(size, sigma = sigma, method = "chol")
}

# rtmvnorm advises against rejection at a low acceptance rate. Where that was our choice and not
# the user's, the cost has been weighed already.
rejection_draws <- function(size, mean, sigma, weighed) {
  withCallingHandlers(
    tmvtnorm::rtmvnorm(size, mean, sigma, lower = rep(0, length(mean)), algorithm = "rejection"),
    warning = function(condition) {
      is_advice <- startsWith(conditionMessage(condition), "Acceptance rate is very low")
      if (weighed && is_advice) invokeRestart("muffleWarning")
    }
  )
}

gibbs_draws <- function(size, mean, precision, start, thinning) {
  tmvtnorm::rtmvnorm(
    size, mean, H = precision, lower = rep(0, length(mean)), algorithm = "gibbs",
    start.value = start, burn.in.samples = 0, thinning = thinning
  )
}

# Both packages integrate by simulation. A seed for each block makes their answer a fixed
# function of its input, so that coordinate ascent has a fixed point.
truncated_moments <- function(package, means, sigmas, seeds) {
  d <- nrow(means)
  lower <- rep(0, d)
  upper <- rep(Inf, d)
  vapply(seq_along(seeds), function(i) {
    set.seed(seeds[i])
    sigma <- matrix(sigmas[, i], d, d)
    if (package == "MomTrunc") {
      found <- MomTrunc::meanvarTMD(lower, upper, means[, i], sigma, dist = "normal")
      c(found$mean, found$varcov)
    } else {
      found <- tmvtnorm::mtmvnorm(means[, i], sigma, lower, upper)
      c(found$tmean, found$tvar)
    }
  }, numeric(d + d * d))
}

as_chains <- function(draws, names, chains) {
  colnames(draws) <- names
  rows <- split(seq_len(nrow(draws)), rep(seq_len(chains), each = nrow(draws) / chains))
  one <- function(kept) {
    structure(draws[kept, , drop = FALSE], mcpar = c(1, length(kept), 1), class = "mcmc")
  }
  if (chains == 1) one(rows[[1]]) else structure(unname(lapply(rows, one)), class = "mcmc.list")
}

# A column as its kind and its values or codes. Then come its levels, or else the texts and the
# codes of its value labels, as haven and foreign attach them.
describe_column <- function(x) {
  if (inherits(x, c("Date", "POSIXt", "difftime"))) {
    x <- factor(format(x))
    return(list("date", as.numeric(x), levels(x)))
  }
  if (length(x) != NROW(x) || is.list(x)) return(list("unreadable", "a list or a matrix"))
  if (is.character(x) || is.factor(x)) {
    coded <- if (is.factor(x)) x else factor(as.vector(unclass(x)))
    return(list(if (is.factor(x)) "factor" else "text", as.numeric(coded), enc2utf8(levels(coded))))
  }
  if (!typeof(x) %in% c("logical", "integer", "double")) {
    return(list("unreadable", paste("values of the type", typeof(x))))
  }
  labels <- c(attr(x, "labels", exact = TRUE), attr(x, "value.labels", exact = TRUE))
  if (is.null(names(labels))) labels <- NULL
  list(
    if (inherits(x, "integer64")) "integer64" else typeof(x), as.numeric(unclass(x)),
    enc2utf8(as.character(names(labels))), suppressWarnings(as.numeric(labels))
  )
}

describe_frame <- function(frame) {
  if (!is.data.frame(frame)) {
    return(list(character(), character(), list(describe_column(frame)), length(frame)))
  }
  rows <- if (.row_names_info(frame) > 0) enc2utf8(row.names(frame)) else character()
  safely <- function(x) {
    tryCatch(describe_column(x), error = function(condition) {
      list("unreadable", paste0("values that R cannot convert (", conditionMessage(condition), ")"))
    })
  }
  list(enc2utf8(names(frame)), rows, unname(lapply(frame, safely)), nrow(frame))
}

# The names of a matrix's rows and of its columns, or of a vector's entries. Either may be empty.
describe_axes <- function(x) {
  lapply(list(if (is.matrix(x)) rownames(x) else names(x), colnames(x)), function(names) {
    enc2utf8(replace(as.character(names), is.na(names), ""))
  })
}
