#!/bin/sh
# Create the virtual environment $1 with the first Python of 3.12 or later that can make one.
set -u

candidates() {
    for name in "${PYTHON:-}" python3 python3.13 python3.12 python3.14 python; do
        [ -n "$name" ] && command -v "$name"
    done
    for python in "$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-${HOME:-}/.pyenv}")"/versions/3.*/bin/python; do
        [ -x "$python" ] && echo "$python"
    done
    uv python find '>=3.12' 2>/dev/null
}

try_each() {
    while IFS= read -r python; do
        "$python" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null &&
            "$python" -m venv --clear "$1" && return 0
    done
    return 1
}

candidates | try_each "$1" && exit 0
# uv can download an interpreter.
command -v uv >/dev/null && uv venv --seed --python 3.13 "$1" && exit 0
echo "volzoo needs Python 3.12 or later with its venv module, and found none on PATH or through" >&2
echo "pyenv or uv. Install one, or name it: make PYTHON=/path/to/python3.12 ..." >&2
exit 1
