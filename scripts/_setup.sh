# Shared by the scripts that install the project. Sourced from the project's root.

VENV=${NAPARI_MMTEST_VENV:-.venv}
# Packages are installed uncompiled, which is quicker. Python must then be free to keep what it compiles.
unset PYTHONDONTWRITEBYTECODE

QT_PACKAGES="libgl1 libegl1 libgl1-mesa-dri libglx-mesa0 libglib2.0-0 libdbus-1-3 libfontconfig1 fonts-dejavu-core
  libx11-xcb1 libxkbcommon-x11-0 libxcb-cursor0 libxcb-glx0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-randr0
  libxcb-render-util0 libxcb-shape0 libxcb-shm0 libxcb-sync1 libxcb-util1 libxcb-xfixes0 libxcb-xkb1"

# Install the Debian or Ubuntu packages that are missing. Without the rights, print the line and fail.
system_packages() {
  command -v dpkg-query >/dev/null || return 0
  local package missing=()
  for package in "$@"; do
    dpkg-query -W -f '${Status}\n' "${package}t64" 2>/dev/null | grep 'ok installed' >/dev/null && continue
    dpkg-query -W -f '${Status}\n' "$package" 2>/dev/null | grep 'ok installed' >/dev/null || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  local as_root=()
  if [ "$(id -u)" != 0 ]; then
    if ! sudo -n true 2>/dev/null; then
      echo "Some system packages are missing. Install them with this line, then try again:" >&2
      echo "  sudo apt-get update && sudo apt-get install -y ${missing[*]}" >&2
      return 1
    fi
    as_root=(sudo)
  fi
  echo "Installing system packages: ${missing[*]}"
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

virtual_environment() {
  [ ! -x "$VENV/bin/pip" ] || return 0
  local python
  for python in ${PYTHON:-python3 python3.13 python3.12 python3.11 python} ""; do
    if [ -z "$python" ]; then
      echo "napari-mmtest needs Python 3.11, 3.12 or 3.13. Install one, or name it: PYTHON=/path/to/python $0" >&2
      return 1
    fi
    "$python" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))' 2>/dev/null && break
  done
  "$python" -c 'import ensurepip' 2>/dev/null || system_packages python3-venv
  "$python" -m venv "$VENV"
}

# uv is several times quicker than pip, but ignores pip's settings. So pip fetches torch, of which those settings may
# name a build without gigabytes of CUDA, and pip does the whole install where uv fails.
install_with_uv() (
  wheels=$(mktemp -d)
  trap 'rm -rf "$wheels"' EXIT
  shopt -s nullglob
  "$VENV/bin/python" -m pip install --quiet --no-compile uv || return
  if [ "$1" != app ]; then
    "$VENV/bin/python" -m pip download --quiet --no-deps --dest "$wheels" "$(grep -o 'torch==[0-9.]*' pyproject.toml)" || return
  fi
  "$VENV/bin/uv" pip install --quiet --python "$VENV/bin/python" --editable ".[$1]" "$wheels"/*.whl
)

# Install the project with one extra, unless that has been done.
python_packages() {
  virtual_environment
  local stamp="$VENV/installed-$1" wanted
  wanted=$(cat pyproject.toml napari.yaml | cksum)
  if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
    echo "Installing napari-mmtest into $VENV. This takes a few minutes, once."
    install_with_uv "$1" || "$VENV/bin/python" -m pip install --quiet --no-compile --editable ".[$1]"
    echo "$wanted" >"$stamp"
  fi
}

# Install all that the tests need: the system's packages and Python's at the same time.
test_packages() {
  local browser=chromium
  ! command -v chromium chromium-browser google-chrome >/dev/null || browser=
  virtual_environment
  system_packages $QT_PACKAGES xvfb xauth poppler-utils $browser &
  python_packages test
  wait $!
}

# Put this before a command that opens a window. On Linux it gives the command a virtual screen of its own.
WITH_DISPLAY=(env)
[ "$(uname)" != Linux ] || WITH_DISPLAY=(xvfb-run -a -s "-screen 0 1600x1000x24")

# Run the commands on standard input in the environment, two at a time, and show the output of those that fail.
# Arguments go before them all.
run_each() {
  local bin
  bin=$(cd "$VENV/bin" && pwd)
  tr '\n' '\0' | PATH=$bin:$PATH "$@" "${WITH_DISPLAY[@]}" xargs -0 -n 1 -P 2 bash -c '
    if output=$(eval "$0" 2>&1); then echo "passed: $0"; else printf "%s\nFAILED: %s\n" "$output" "$0"; exit 1; fi
  '
}
