"""One chain's program: it is started, held back while it is ahead, and stopped."""

import contextlib
import subprocess
import threading
import time
from collections.abc import Collection, Mapping, Sequence

import psutil

from ..errors import InputError
from ..readers.followed_file import FollowedFile
from .processes import Child, file_size

# Between should_stop and SIGTERM, and between that and SIGKILL.
_GRACE_SECONDS = 3.0
# Until the monitor looks again, a file may grow by this share, or by this many bytes if that is more.
_UNREAD_SHARE, _UNREAD_BYTES = 0.5, 1 << 16
# Programs that gain no draw for so long, and use less than this share of a processor, are waiting for something.
_STANDSTILL_SECONDS, _IDLE_SHARE = 3.0, 0.01
_SHORTEST_WATCH, _LONGEST_WATCH = 0.005, 0.5


class Program:
    def __init__(self, command: Sequence[str], environment: Mapping[str, str], log: str, file: FollowedFile) -> None:
        self.log, self.file = log, file
        self.child: Child | None = None
        # It has been let go on, and has not been asked to wait since.
        self.has_turn = False
        self.let_go_at = 0.0
        self.stop_asked: float | None = None
        self._command, self._environment = command, environment
        self._size_limit, self._is_paused, self._is_terminated = 0.0, False, False
        self._signalling = threading.Lock()

    def _start(self) -> Child:
        with open(self.log, "wb") as log:
            try:
                streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": subprocess.STDOUT}
                return Child(self._command, True, env=self._environment, **streams)
            except OSError as error:
                raise InputError(f"{self._command[0]} cannot be started: {error.strerror}") from error

    def _set_paused(self, is_paused: bool) -> None:
        if self.child and is_paused != self._is_paused:
            (self.child.pause if is_paused else self.child.resume)()
            self._is_paused = is_paused

    def go_on(self) -> None:
        """Call this just after its file has been read."""
        size = file_size(self.file.path)
        with self._signalling:
            if self._is_paused or not self.child:
                self.let_go_at = time.monotonic()
            self._size_limit = size + max(_UNREAD_BYTES, _UNREAD_SHARE * size)
            self.child, self.has_turn = self.child or self._start(), True
            self._set_paused(False)

    def wait(self) -> None:
        with self._signalling:
            self.has_turn = False
            self._set_paused(True)

    def pause_if_far_ahead(self) -> None:
        with self._signalling:
            if self.has_turn and not self._is_paused and file_size(self.file.path) > self._size_limit:
                self._set_paused(True)

    def ask_to_stop(self, sees_the_store: bool) -> None:
        """A program that writes a file never sees should_stop, so it gets no time to."""
        with self._signalling:
            self.stop_asked, self.has_turn = time.monotonic() - _GRACE_SECONDS * (not sees_the_store), False
        self.insist()
        self._set_paused(False)  # or it could not act on the request

    def insist(self) -> None:
        if self.child and self.stop_asked is not None:
            waited = time.monotonic() - self.stop_asked
            if waited >= 2 * _GRACE_SECONDS or (waited >= _GRACE_SECONDS and not self._is_terminated):
                (self.child.kill if self._is_terminated else self.child.terminate)()
                self._is_terminated = True

    def kill(self) -> None:
        """Also after it has ended, for anything that it left running."""
        with self._signalling:
            self.has_turn = False
            if self.child:
                self.child.kill()


def _processor_seconds(programs: Collection[Program]) -> float:
    seconds = 0.0
    for process in (one for program in programs if program.child for one in program.child.family()):
        with contextlib.suppress(psutil.Error):
            seconds += sum(process.cpu_times()[:4])
    return seconds


class Standstill:
    """Tells when the programs whose turn it is are idle. A paused one may hold a lock or a GPU that they need."""

    def __init__(self) -> None:
        self._draws: Mapping[Program, int] = {}
        self._since, self._has_begun = 0.0, False
        self._used: float | None = None

    def lasts(self, draws: Mapping[Program, int]) -> bool:
        now = time.monotonic()
        if draws != self._draws or not draws:
            self._draws, self._since, self._used, self._has_begun = draws, now, None, False
        elif now >= self._since + _STANDSTILL_SECONDS / 2:
            before, self._used = self._used, _processor_seconds(draws)
            self._has_begun = before is not None and abs(self._used - before) < _IDLE_SHARE * (now - self._since)
            self._since = now
        return self._has_begun


class Brake:
    """A thread that pauses the programs which outrun the monitor, whatever that is busy with."""

    def __init__(self) -> None:
        self._programs: tuple[Program, ...] = ()
        self._has_changed, self._is_released = threading.Event(), False
        self._thread = threading.Thread(target=self._watch, daemon=True, name="streamstack-brake")
        self._thread.start()

    def watch(self, programs: Collection[Program]) -> None:
        self._programs = tuple(programs)
        self._has_changed.set()

    def _watch(self) -> None:
        while not self._is_released:
            self._has_changed.clear()
            for program in (programs := self._programs):
                with contextlib.suppress(OSError):
                    program.pause_if_far_ahead()
            # One that has run long without getting far ahead is slow.
            calm = time.monotonic() - max((program.let_go_at for program in programs), default=0.0)
            self._has_changed.wait(min(_LONGEST_WATCH, max(_SHORTEST_WATCH, calm / 100)))

    def release(self) -> None:
        self._is_released = True
        self._has_changed.set()
        self._thread.join()
