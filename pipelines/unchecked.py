"""Importing this turns typeguard's decorator off, as `python -O` does, and leaves assertions on.

It is for a local run's own processes. Feast marks 22 classes with it, and recompiling those is
most of the time that `import feast` takes.
"""

import typeguard

typeguard.typechecked = lambda target=None, **_: target or (lambda later: later)  # type: ignore[assignment]
