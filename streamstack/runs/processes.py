"""Child processes that end with their parent, however it ends, together with all that they have started."""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from typing import Any

import psutil

from .forks import Fork

# Reading ends when the parent does, since the parent holds the pipe's other end and never writes.
_WATCHDOG = 'read line; kill -s TERM -- "-$0" && kill -s CONT -- "-$0" && sleep 3 && kill -s KILL -- "-$0"'
_SWIFT_WATCHDOG = 'read line; kill -s KILL -- "-$0"'

if sys.platform == "win32":
    from .windows import Job

    class _Family:
        """A job object, whose processes Windows ends when the job's owner does."""

        # The process waits until it is in the job (CREATE_SUSPENDED), so that its own children are in it too.
        options: tuple[tuple[str, Any], ...] = (("creationflags", subprocess.CREATE_NEW_PROCESS_GROUP | 0x4),)

        def __init__(self, pid: int, grace: bool) -> None:
            self._job, self._process = Job(pid), psutil.Process(pid)
            self._paused = [self._process]
            self.resume()

        def pause(self) -> None:
            with contextlib.suppress(psutil.Error):
                for process in (self._process, *self._process.children(recursive=True)):
                    process.suspend()
                    self._paused.append(process)

        def resume(self) -> None:
            while self._paused:
                with contextlib.suppress(psutil.NoSuchProcess):
                    self._paused.pop().resume()

        def terminate(self) -> None:
            self._job.end()

        def kill(self) -> None:
            self._job.end()

else:

    class _Family:
        """A process group, and a shell that signals it if we are killed."""

        options: tuple[tuple[str, Any], ...] = (("start_new_session", True),)

        def __init__(self, pid: int, grace: bool) -> None:
            self._group, self._may_scatter = pid, grace
            # Descendants of a user's program that have made a group of their own, as `timeout` does.
            self._scattered: set[psutil.Process] = set()
            self._watchdog = subprocess.Popen(
                ["/bin/sh", "-c", _WATCHDOG if grace else _SWIFT_WATCHDOG, str(pid)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env={"PATH": os.environ.get("PATH", "") + os.pathsep + os.defpath},
                start_new_session=True,
            )

        def _signal(self, number: int) -> None:
            if self._may_scatter and number != signal.SIGCONT:
                with contextlib.suppress(psutil.Error, OSError):
                    descendants = psutil.Process(self._group).children(recursive=True)
                    self._scattered.update(one for one in descendants if os.getpgid(one.pid) != self._group)
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._group, number)
            for process in self._scattered:
                with contextlib.suppress(psutil.Error):
                    process.send_signal(number)

        def pause(self) -> None:
            self._signal(signal.SIGSTOP)

        def resume(self) -> None:
            self._signal(signal.SIGCONT)

        def terminate(self) -> None:
            self._signal(signal.SIGTERM)

        def kill(self) -> None:
            if self._watchdog.returncode is None:  # later, the group's number may be another's
                self._signal(signal.SIGKILL)
                self._watchdog.kill()
                self._watchdog.communicate()


class Child:
    """Ctrl-C does not reach it, so that the parent can end its chains in order.

    It runs a command, and `options` go to `Popen`; or it runs a function in a `Fork`. If the parent is killed, a
    child with `grace` is asked to end before it is killed too.
    """

    def __init__(self, command: Sequence[str] | Callable[[bytes], object], grace: bool = True, **options: Any) -> None:
        self.process = (
            Fork(command) if callable(command) else subprocess.Popen(command, **options, **dict(_Family.options))
        )
        try:
            self._family = _Family(self.process.pid, grace)
        except BaseException:
            self.process.kill()
            self.process.wait()
            raise

    def exit_status(self) -> int | None:
        return self.process.poll()

    def family(self) -> list[psutil.Process]:
        """It comes first, and then its descendants."""
        with contextlib.suppress(psutil.Error):
            own = psutil.Process(self.process.pid)
            return [own, *own.children(recursive=True)]
        return []

    def pause(self) -> None:
        self._family.pause()

    def resume(self) -> None:
        self._family.resume()

    def terminate(self) -> None:
        """Ask it to end. Windows has no way to ask, so there it is ended at once."""
        self._family.terminate()

    def kill(self) -> None:
        """End it and whatever it has left running. Call this also after it has ended by itself."""
        self._family.kill()
        self.process.wait()


def file_size(path: str) -> int:
    """Of a file that a child may or may not have made yet."""
    try:
        return os.path.getsize(path)
    except OSError:
        return 0


def last_printed(log: str) -> str:
    with open(log, "rb") as file:
        file.seek(max(0, file_size(log) - 4000))
        return file.read().decode(errors="replace").strip()
