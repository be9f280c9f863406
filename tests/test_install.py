"""The lock files, and what the installer asks of pip and uv, which are played by scripts."""

import os
import re
import subprocess

import pytest

from tests.support.worlds import ROOT

LOCKS = [ROOT / "requirements.lock", ROOT / "requirements-dev.lock"]
PROGRAM = r"""#!/bin/sh
echo "${UV_COMPILE_BYTECODE:+compiling }$(basename "$0") $*" >> "$CALLS"
for refused in $REFUSED; do case "$*" in *$refused\ torch*|*torch==*$refused) exit 1; esac; done
"""


def install(folder, **variables):
    (folder / "bin").mkdir()
    for name in ("python", "uv"):
        (folder / "bin" / name).write_text(PROGRAM)
        (folder / "bin" / name).chmod(0o755)
    (folder / "bin/uname").write_text("#!/bin/sh\necho Linux")
    (folder / "bin/uname").chmod(0o755)
    env = {"PATH": f"{folder}/bin:{os.defpath}", "CALLS": str(folder / "calls"), **variables}
    line = [ROOT / "scripts/install.sh", "python", folder, *LOCKS]
    done = subprocess.run(line, env=env, stderr=subprocess.PIPE, text=True, check=True)
    return (folder / "calls").read_text().splitlines(), done.stderr


def test_no_lock_holds_cudas_libraries():
    assert not re.findall(
        r"^(nvidia|cuda|triton)", "".join(lock.read_text() for lock in LOCKS), re.M
    )


@pytest.mark.parametrize(
    ("refused", "last"),
    [("", r"\+cpu$"), ("+cpu", "--torch-backend cpu"), ("cpu", r"python torch==[\d.]+$")],
)
def test_the_cuda_build_of_torch_is_a_last_resort_and_is_announced(tmp_path, refused, last):
    calls, said = install(tmp_path, REFUSED=refused)
    assert re.search(last, [call for call in calls if "torch==" in call][-1])
    assert ("CUDA" in said) == (refused == "cpu")


@pytest.mark.parametrize("forbidden", ["", "1"])
def test_bytecode_is_written_now_if_no_import_may_write_it(tmp_path, forbidden):
    calls, _ = install(tmp_path, PYTHONDONTWRITEBYTECODE=forbidden)
    assert calls[-1].startswith("compiling uv" if forbidden else "uv")
