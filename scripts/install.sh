#!/bin/sh
# install.sh PYTHON VENV LOCK...: make a virtual environment with exactly the locked versions.
set -eu
python=$1 venv=$2
shift 2

"$python" - <<'CHECK'
import platform, sys
if sys.version_info < (3, 11):
    sys.exit("Leverwise needs Python 3.11 or later. Name one with `make PYTHON=...`.")
if (sys.platform, platform.machine()) == ("darwin", "x86_64"):
    sys.exit("PyTorch has no build for Intel Macs. Use an arm64 Python, or a Linux container.")
if sys.platform == "darwin" and int(platform.mac_ver()[0].split(".")[0]) < 15:
    sys.exit("The locked cvxopt and PyTorch need macOS 15. Upgrade, or use a Linux container.")
if sys.platform == "win32":
    sys.exit("Leverwise does not run on Windows itself. Use WSL, or a Linux container.")
CHECK
"$python" -m venv "$venv"

pip() { "$venv/bin/python" -m pip --disable-pip-version-check "$@"; }
uv() { "$venv/bin/uv" pip install --quiet --python "$venv/bin/python" "$@"; }
pinned() { name=$1 && shift && grep -h "^$name==" "$@" | cut -d' ' -f1; }

# uv does not read pip's settings, so pass on a mirror that is set there.
mirror=${PIP_INDEX_URL:-$(pip config list | sed -n "s/^[a-z]*\.index-url='\(.*\)'$/\1/p" | tail -n 1)}
[ -z "$mirror" ] || export UV_DEFAULT_INDEX="${UV_DEFAULT_INDEX:-$mirror}"
export UV_SYSTEM_CERTS="${UV_SYSTEM_CERTS:-true}"
# uv leaves bytecode for the first import to write. Where that is forbidden, as in many containers,
# every run would compile the libraries again.
[ -z "${PYTHONDONTWRITEBYTECODE:-}" ] || export UV_COMPILE_BYTECODE=1
pip install --quiet "$(pinned uv "$(dirname "$0")/../requirements-dev.lock")"

# For Linux, the public index has only a CUDA build of torch: 3 GB more, which nothing here uses.
# Take the CPU build from pip's own sources if they have it, and otherwise from PyTorch's index.
torch=$(pinned torch "$@")
bytecode=--no-compile
[ -z "${UV_COMPILE_BYTECODE:-}" ] || bytecode=--compile # uv compiles only what it installs itself
if [ "$(uname)" = Linux ] &&
    ! pip install --quiet --no-deps "$bytecode" "$torch+cpu" 2>/dev/null &&
    ! uv --no-deps --torch-backend cpu "$torch"; then
    echo "The CPU build of torch is out of reach. Installing the CUDA build, which also works." >&2
    uv "$torch"
fi
cat "$@" | uv --no-deps --requirements -
