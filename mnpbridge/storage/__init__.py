"""How a fit leaves the process: files, pickles, ArviZ and coda."""
