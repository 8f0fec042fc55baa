#!/usr/bin/env bash
# From a wheel and from a git URL, in a clean environment outside the checkout, the demo must run.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH

for route in wheel git; do
    "${PYTHON:-python3}" -m venv "$route"
    source="git+file://$checkout"
    if [ "$route" = wheel ]; then
        "$route/bin/pip" wheel --quiet --no-deps --wheel-dir dist "$checkout"
        source=$(echo dist/*.whl)
    fi
    "$route/bin/pip" install --quiet "$source"
    SECONDS=0
    report=$("$route/bin/smsi" demo "$route-demo" 2>log) || { cat log >&2; exit 1; }
    test -s "$report"
    echo "Installed from $route, the demo ran in $SECONDS s."
done
