"""A fresh virtual environment that holds given requirements and nothing else, with no download."""

import sysconfig
import venv
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement


def holding(requirements, folder):
    """Link in the installed files of each, and of all that it requires. Returns its `bin`."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": folder}))
    waiting, seen = list(map(Requirement, requirements)), set()
    while waiting:
        wanted = waiting.pop()
        found = metadata.distribution(wanted.name)
        assert wanted.specifier.contains(found.version, prereleases=True), wanted
        for extra in {"", *wanted.extras} - {extra for name, extra in seen if name == found.name}:
            seen.add((found.name, extra))
            needs = map(Requirement, found.requires or [])
            waiting += [n for n in needs if not n.marker or n.marker.evaluate({"extra": extra})]
    for name in {name for name, _ in seen}:
        for file in metadata.files(name):
            source, target = Path(file.locate()), packages / file
            if target.exists() or not source.exists():
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            if file.parts[0] == ".." and (text := source.read_bytes()).startswith(b"#!"):
                target.write_bytes(f"#!{folder}/bin/python\n".encode() + text.partition(b"\n")[2])
                target.chmod(0o755)
            else:
                target.symlink_to(source)
    return folder / "bin"
