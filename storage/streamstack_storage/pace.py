"""How often to commit to a store, or look at it. Each request to a bucket costs money."""

import time

from .backend import Backend
from .bucket import BucketBackend

_SHORTEST, _LONGEST = 1.0, 30.0
_SHARE_OF_AGE = 1 / 20


class Pace:
    """In a bucket, the period grows with the time since this was made: short runs stay quick, and long ones cheap."""

    def __init__(self, backend: Backend, seconds_in_folder: float = 0.0) -> None:
        self._fixed = None if isinstance(backend, BucketBackend) else seconds_in_folder
        self._began = self._next = time.monotonic()

    def seconds(self) -> float:
        if self._fixed is not None:
            return self._fixed
        return min(_LONGEST, max(_SHORTEST, _SHARE_OF_AGE * (time.monotonic() - self._began)))

    def is_due(self) -> bool:
        """True once in each period."""
        now = time.monotonic()
        if now < self._next:
            return False
        self._next = now + self.seconds()
        return True
