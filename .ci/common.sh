# What .ci/run and .ci/full share. Each works in the project's root, with a scratch folder of its own.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
root=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export XDG_CACHE_HOME="$work/cache"
# Runs with the same libraries and XLA flags share compiled code. Name a folder that lasts to keep it between runs.
export ECOJAX_TEST_CACHE="${ECOJAX_TEST_CACHE:-$work/compiled}"

# A distribution's own Python is built with profile-guided optimisation, and traces faster than pyenv's.
interpreter() {
  local found
  if "/usr/bin/python$1" -c "import ensurepip" 2> /dev/null; then
    echo "/usr/bin/python$1"
    return
  fi
  found=$(ls -d "$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")/versions/$1".*/bin/python 2>/dev/null | tail -n 1) || true
  echo "${found:-python$1}"
}

# environment VERSION REQUIREMENT...: activate an environment of that Python with these packages, building it once.
environment() {
  local folder
  folder="$work/python-$(echo "$*" | cksum | cut -d ' ' -f 1)"
  if [ ! -e "$folder/installed" ]; then
    "$(interpreter "$1")" -m venv "$folder"
    "$folder/bin/pip" install --quiet "${@:2}"
    touch "$folder/installed"
  fi
  source "$folder/bin/activate"
}
