#!/usr/bin/env bash
# A wheel and an install from git must each run the demo outside the checkout, with no extras,
# and without writing into the folder that they are installed in.
set -euo pipefail
python=$1
root=$PWD
scratch=$(mktemp -d)
trap 'chmod -R u+w "$scratch"; rm -rf "$scratch"' EXIT

"$python" -m venv "$scratch/env"
cd "$scratch"
git clone -q "$root" source
env/bin/pip wheel -q --no-deps --wheel-dir dist ./source
export XDG_CACHE_HOME=$scratch/cache
unset PYTHONPATH NUMBA_CACHE_DIR

for origin in dist/*.whl "git+file://$root"; do
  env/bin/pip install -q "$origin"
  test -f env/lib/python*/site-packages/mnpbridge/py.typed
  test -f env/lib/python*/site-packages/mnpbridge/r/bridge.R
  env/bin/python -c 'from mnpbridge.r import paper; print(paper.source().read_text(), end="")' |
    cmp - source/r_reference/paper.R
  chmod -R a-w env
  touch before
  test "$(env/bin/mnpbridge demo | grep -c 'Multinomial Probit Regression Results')" -eq 2
  test -z "$(find env -newer before)"
  chmod -R u+w env
  env/bin/pip uninstall -qy mnpbridge
  echo "The demo runs from $origin."
done
