#!/usr/bin/env bash
# Install R, the R packages of the bridge, and the rpy2 that suits this R into the given Python.
set -euo pipefail
python=$1

if command -v apt-get >/dev/null; then
  packages=(r-base-dev libtirpc-dev libzstd-dev libdeflate-dev libopenblas0-pthread
    r-cran-{tmvtnorm,mvtnorm,sn,coda,jsonlite,sandwich})
  installed=$(dpkg-query -W -f '${db:Status-Status}\n' "${packages[@]}" 2>/dev/null | grep -cx installed || true)
  if [ "$installed" -ne "${#packages[@]}" ]; then
    as_root=(env DEBIAN_FRONTEND=noninteractive)
    [ "$(id -u)" -eq 0 ] || as_root=(sudo "${as_root[@]}")
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${packages[@]}" >/dev/null
  fi
elif ! command -v Rscript >/dev/null; then
  echo "Install R and its compilers (macOS: brew install r; Fedora: dnf install R-devel" >&2
  echo "libtirpc-devel), then run 'make r' again. It takes the R packages from CRAN." >&2
  exit 1
fi

# A cached wheel may have been built against another R.
"$python" -m pip install -q --no-cache-dir "$("$python" -c '
from mnpbridge.r import probe
print(probe.rpy2_requirement(probe.find_r().detail))')"

Rscript - <<'R'
wanted <- c("tmvtnorm", "mvtnorm", "sn", "coda", "jsonlite", "MomTrunc")
absent <- function() wanted[!nzchar(sapply(wanted, function(p) system.file(package = p)))]
if (length(absent())) {
  options(timeout = 30)
  library <- .libPaths()[1]
  if (file.access(library, 2) != 0) {
    library <- Sys.getenv("R_LIBS_USER")
    dir.create(library, recursive = TRUE, showWarnings = FALSE)
    .libPaths(c(library, .libPaths()))
  }
  reachable <- suppressWarnings(tryCatch({
    if (getOption("repos")[1] == "@CRAN@") chooseCRANmirror(ind = 1)
    nrow(available.packages()) > 0
  }, error = function(condition) FALSE))
  if (reachable) {
    options(timeout = 600)
    install.packages(absent(), lib = library)
  }
  if (length(absent())) {
    reason <- if (reachable) "The build failed" else "CRAN cannot be reached"
    message(reason, ", so this is not installed: ", toString(absent()))
    if (reachable || !identical(absent(), "MomTrunc")) quit(status = 1)
  }
}
R

"$python" -m mnpbridge doctor
