"""When a running chain is saved. Its state is copied between two steps, and written while the chain goes on."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from streamstack_storage.checkpoints import CheckpointFile
from streamstack_storage.writer import ManagedWriter

from .progress import Progress

# The note in a chain's record that says how long it may need to finish a step and be saved.
STOP_SECONDS_NOTE = "stop_seconds"
_SLOW_DISK_BYTES_A_SECOND = 10e6
# The next step or write may take longer than the last.
_MARGIN = 0.9


class Saver:
    def __init__(self, progress: Progress, writer: ManagedWriter, seconds: float, warn: Callable[[str], Any]) -> None:
        self._progress, self._writer, self._seconds, self._warn = progress, writer, seconds, warn
        self._is_on = progress.sampler.state_format is not None
        self._thread = ThreadPoolExecutor(1, "streamstack-checkpoint")
        self._writing: Future[None] | None = None
        self._latest, self._saved_draws = progress.origin, progress.made
        self._saved_at, self._has_moved = time.monotonic(), False
        self._writing_took = self._announced = 0.0
        self._size: int | None = None
        self._payload: np.ndarray | None = None

    def after_step(self, took: float) -> None:
        if not self._is_on:
            return
        self._has_moved = True
        if self._size is None:
            self._size = self._unless_unsavable(self._progress.state_size) or 0
        needed = min(took, self._seconds) + self._size / _SLOW_DISK_BYTES_A_SECOND
        if needed > self._announced:
            self._announced = max(1.0, 2 * needed)
            self._writer.add({}, {STOP_SECONDS_NOTE: self._announced})
        if self._progress.made and not self._saved_draws:
            # Before the first draw is stored, so that no stored draw ever depends on repeating the warm-up.
            self.save()
            self._wait()
        # The next chance comes a step later, and counts only once it is on the disk.
        elif (
            time.monotonic() + took + self._writing_took >= self._saved_at + _MARGIN * self._seconds and self._is_idle()
        ):
            self.save()

    def _unless_unsavable(self, action: Callable[[], Any]) -> Any:
        try:
            return action()
        except Exception as error:  # a library's rarer options must not fail for want of a checkpoint
            if self._progress.sampler.state_is_users:
                raise
            self._is_on = False
            self._warn(f"The sampler takes no checkpoints, so a later run must repeat its work ({error}).")
            return None

    def _is_idle(self) -> bool:
        return self._writing is None or self._writing.done()

    def _wait(self) -> None:
        if writing := self._writing:
            self._writing = None
            writing.result()

    def save(self) -> None:
        if not (self._is_on and self._has_moved):
            return
        self._wait()
        began = time.monotonic()
        if file := self._unless_unsavable(lambda: self._progress.checkpoint(self._payload)):
            self._saved_at, self._saved_draws, self._has_moved = began, self._progress.made, False
            self._payload, self._size = file.payload, file.payload.size
            self._writing = self._thread.submit(self._write, file, began)

    def _write(self, file: CheckpointFile, began: float) -> None:
        self._writer.flush()  # a checkpoint is never ahead of the draws
        try:
            self._latest = self._writer.write_checkpoint(file, keep=self._latest)
        except OSError as error:
            self._has_moved = True
            self._warn(
                f"A checkpoint could not be written ({error.strerror or error}), so a run that is ended now repeats "
                "more work. The chains go on, and try again."
            )
        self._writing_took = min(time.monotonic() - began, self._seconds / 2)

    def close(self) -> None:
        """Return once the last checkpoint is on the disk."""
        try:
            self._wait()
        finally:
            self._thread.shutdown()
