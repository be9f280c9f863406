"""Plans put straight into a store, and processes that are killed as they write."""

import itertools
import os
import signal
import sys

from sqlalchemy import Engine
from sqlalchemy import event as database_events

from leverwise import records
from leverwise.components.store import Event
from leverwise.runtime import storage


def event(run, **fields):
    usual = {"kind": "published", "week": "2024-01-01", "period": "week", "status": "promoted"}
    usual |= {"total": 1.0, "fingerprint": "", "files": ["plan.csv", "summary.json"]}
    return Event(run=run, **usual | fields)


def publish(store, run, cells, gains=0.0, **fields):
    """Publish these `cells`, with the `gains` that their weeks promise and no model."""
    weeks = cells[["week"]].astype(str).drop_duplicates().assign(gain=gains, outcome=100.0)
    published = event(run, week=weeks["week"].iloc[0], **fields)
    summary = {key: getattr(published, key) for key in ("run", "week", "period", "status")}
    summary |= {"format": records.FORMAT, "name": store.name, "calendar": weeks.to_dict("records")}
    plan = cells.to_csv(index=False).encode()
    store.put(run, {"plan.csv": plan, "summary.json": storage.json_bytes(summary)})
    store.append(store.state(), published)


def killed(work, folder, when):
    """Run `work` in a process that gets SIGKILL just before the first write that `when` picks.

    A write is any opening for writing, rename or deletion in `folder`, or a database's commit.
    Returns whether there was such a write.
    """
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, -signal.SIGKILL)
        return bool(status)
    numbers = itertools.count()

    def write(what, before_dying=lambda: None):
        if when(next(numbers), what):
            before_dying()
            os.kill(os.getpid(), signal.SIGKILL)

    def audit(name, arguments):
        path = str(arguments[0]) if name in ("open", "os.rename", "os.remove") else ""
        if not path.startswith(str(folder)) or "/cache/" in path:
            return
        if name != "open":
            write(f"{name} {path}")
        elif arguments[2] & os.O_WRONLY:  # the file is left there, empty
            write(f"open {path}", lambda: os.open(path, os.O_RDWR | os.O_CREAT | os.O_TRUNC))

    def committing(connection):
        if connection.connection.driver_connection.in_transaction:
            write("commit")

    try:
        sys.addaudithook(audit)
        database_events.listen(Engine, "commit", committing)
        work()
        os._exit(0)
    finally:
        os._exit(1)
