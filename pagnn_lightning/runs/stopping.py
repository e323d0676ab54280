"""Turning a signal into an orderly stop at the end of a step."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# Before a time limit, the sbatch example has SLURM send SIGUSR1, and submitit has it send SIGUSR2.
_NAMES = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2")
STOP_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
# A second Ctrl-C quits at once if it comes this long after the first signal. One that comes
# sooner may be only the launcher passing the first on.
IMPATIENCE_S = 2.0


class Stopped(Exception):
    """All ranks stopped together because one of them got a signal."""

    def __init__(self, number: int) -> None:
        self.signal = signal.Signals(number)
        super().__init__(f"Stopped by {self.signal.name}.")


class StopRequest:
    """Remembers a signal. A handler can't do more: it may run in the middle of a step.

    Attributes:
        number: The first signal that came, or 0.
    """

    def __init__(self) -> None:
        self.number = 0
        self._since = 0.0

    def listen(self) -> None:
        """Take the signals over, also from Lightning, whose handlers hang the other ranks."""
        for number in STOP_SIGNALS:
            signal.signal(number, self._remember)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Listen, and restore the earlier handlers afterwards."""
        earlier = {number: signal.getsignal(number) for number in STOP_SIGNALS}
        self.listen()
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, handler)

    def _remember(self, number: int, frame: FrameType | None) -> None:
        now = time.monotonic()
        if not self.number:
            self.number, self._since = number, now
        elif number == signal.SIGINT and now - self._since > IMPATIENCE_S:
            raise KeyboardInterrupt
