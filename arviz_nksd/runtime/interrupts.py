"""Noticing Ctrl-C, even where a library catches it and carries on."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def noting_interrupts() -> Iterator[threading.Event]:
    """Give a flag that Ctrl-C sets. The `KeyboardInterrupt` is still raised as usual."""
    was_pressed = threading.Event()
    usual_handler = signal.getsignal(signal.SIGINT)
    # Only the main thread receives signals, and only a handler written in Python can raise.
    if threading.current_thread() is not threading.main_thread() or not callable(usual_handler):
        yield was_pressed
        return

    def note(number: int, frame: FrameType | None) -> None:
        try:
            usual_handler(number, frame)
        except KeyboardInterrupt:
            was_pressed.set()
            raise

    signal.signal(signal.SIGINT, note)
    try:
        yield was_pressed
    finally:
        signal.signal(signal.SIGINT, usual_handler)
