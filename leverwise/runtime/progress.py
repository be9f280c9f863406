"""How long work says how far it has come, without knowing who listens."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

EVERY = 15.0  # seconds. Work that ends sooner says nothing.
_listener: ContextVar[Callable[[str], None]] = ContextVar("listener", default=lambda _: None)


def tell(news: str) -> None:
    """Pass some `news` to whoever listens."""
    _listener.get()(news)


@contextmanager
def heard_by(listen: Callable[[str], None]) -> Iterator[None]:
    """Within this block, `listen` gets the news, but no more often than `EVERY` so many seconds."""
    last = time.monotonic()

    def seldom(news: str) -> None:
        nonlocal last
        if time.monotonic() - last >= EVERY:
            last = time.monotonic()
            listen(news)

    token = _listener.set(seldom)
    try:
        yield
    finally:
        _listener.reset(token)
