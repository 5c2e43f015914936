"""End the programs that a model started, even if this process is killed first.

This file also runs as a script, so it imports only the standard library. The watcher is a process
because a thread dies with us, and cannot run while a C call holds the GIL.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator


def new_mark() -> str:
    """The name of an environment variable, which programs inherit wherever they move."""
    return f"JAXOCBA_RUN_{os.urandom(8).hex()}"


class Watcher:
    """Ends the processes that bear `mark`, and the worker `leader` with its session."""

    def __init__(self, mark: str, leader: int = 0) -> None:
        self._targets = mark, leader, _status(leader)[3]
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", __file__, str(os.getpid()), *map(str, self._targets)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
        )

    def end(self) -> None:
        _end(*self._targets)
        self._process.kill()
        self._process.communicate()


@contextlib.contextmanager
def ending() -> Iterator[None]:
    """End every program that this process starts meanwhile, from whichever thread."""
    if sys.platform != "linux":
        yield
        return
    mark = new_mark()
    watcher = Watcher(mark)
    os.environ[mark] = "1"
    try:
        yield
    finally:
        os.environ.pop(mark, None)
        watcher.end()


def _end(mark: str, leader: int, born: int) -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(leader)], capture_output=True)
    elif sys.platform == "linux":
        # Stopped first, so that none starts another or sees its child die and reports an output.
        found: set[int] = set()
        try:
            while new := _find(mark, leader, born) - found:
                found |= new
                _signal(new, signal.SIGSTOP)
        finally:
            _signal(found, signal.SIGKILL)
    else:
        _signal({-leader, leader}, signal.SIGKILL)


def _signal(pids: set[int], number: int) -> None:
    for pid in pids:
        with contextlib.suppress(OSError):
            os.kill(pid, number)


def _find(mark: str, leader: int, born: int) -> set[int]:
    table = {int(name): _status(int(name)) for name in os.listdir("/proc") if name.isdigit()}
    if leader in table and table[leader][3] != born:  # its number has gone to a stranger
        leader = 0
    found = {
        pid
        for pid, (_, _, session, start) in table.items()
        if (leader and leader in (pid, session))
        or (start >= born and f"{mark}=".encode() in _read(pid, "environ"))
    }
    while children := {pid for pid, status in table.items() if status[1] in found} - found:
        found |= children
    # Python's resource trackers end by themselves, after freeing what the others leave.
    return {
        pid
        for pid in found
        if table[pid][0] and b"resource_tracker import main" not in _read(pid, "cmdline")
    }


def _status(pid: int) -> tuple[bool, int, int, int]:
    """Whether a process exists, its parent, its session and when it started."""
    fields = _read(pid, "stat").rpartition(b")")[2].split()
    if not fields:
        return False, 0, 0, 0
    return True, int(fields[1]), int(fields[3]), int(fields[19])


def _read(pid: int, name: str) -> bytes:
    try:
        with open(f"/proc/{pid}/{name}", "rb") as file:
            return file.read()
    except OSError:
        return b""


def _watch(parent: int, mark: str, leader: int, born: int) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    reader = threading.Thread(target=os.read, args=(0, 1), daemon=True)
    reader.start()
    # A fork of the parent may hold the pipe open. On Windows a launcher may stand between us.
    while reader.is_alive() and (os.name == "nt" or os.getppid() == parent):
        reader.join(0.5)
    _end(mark, leader, born)


if __name__ == "__main__":
    _watch(int(sys.argv[1]), sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
