"""A plan that is ready to go out, and how it is stored while it waits for a person.

`pending/<name>.zip` holds the newest run's proposal until a plan is published. One that was
rejected stays there, so that the trigger does not make it again.
"""

import io
import json
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from leverwise import records
from leverwise.components import archive
from leverwise.components.journal import Move
from leverwise.errors import DamagedError
from leverwise.planning.result import Summary
from leverwise.runtime import storage

TERMS = "proposal.json"


@dataclass(frozen=True)
class Proposal:
    """A plan's files, and the change of champion that goes with publishing them."""

    files: dict[str, bytes | None]  # for the output folder, in order. None deletes an older one.
    out: str  # that folder, as `Project.portable` gives it
    version: int  # whose alias moves, and on which decisions are recorded
    move: Move
    judged_against: int | None  # the champion when it was made
    is_rejected: bool = False

    @cached_property
    def summary(self) -> Summary:
        return dict(json.loads(self.files["summary.json"] or b""))

    @property
    def run(self) -> str:
        return str(self.summary["run"])

    @classmethod
    def stored(cls, home: str, name: str) -> Self | None:
        """The one that waits or was rejected, if there is one."""
        try:
            package = zipfile.ZipFile(io.BytesIO(storage.read(location(home, name))))
            terms = json.loads(package.read(TERMS))
            records.require_format(terms.pop("format"), "The plan that waits")
            present = terms.pop("files")
            files = {file: package.read(file) if there else None for file, there in present.items()}
        except FileNotFoundError:
            return None
        except zipfile.BadZipFile:
            remedy = "It held a plan that waited for approval. `leverwise run` makes that again."
            raise DamagedError(location(home, name), remedy) from None
        return cls(files, **terms)

    def packed(self) -> bytes:
        """The content of its stored file."""
        present = {file: content is not None for file, content in self.files.items()}
        terms = {"format": records.FORMAT, "files": present, "out": self.out}
        terms |= {"version": self.version, "move": self.move}
        terms |= {"judged_against": self.judged_against, "is_rejected": self.is_rejected}
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as package:
            package.writestr(TERMS, json.dumps(terms))
            for file, content in self.files.items():
                if content is not None:
                    package.writestr(file, content)
        return buffer.getvalue()


def location(home: str, name: str) -> str:
    """Where a configuration's waiting plan is stored."""
    return f"{home}/pending/{name}.zip"


def newest_summary(home: str, name: str) -> Summary | None:
    """Of the last plan that was made. It is `pending` or `rejected` if it was not published."""
    with suppress(DamagedError):  # then it is as good as never made
        if found := Proposal.stored(home, name):
            return found.summary | {"pending": not found.is_rejected, "rejected": found.is_rejected}
    return archive.latest_summary(home, name)
