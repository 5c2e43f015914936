"""A run directory: what the run is, and every sample that has been paid for."""

import json
import os
import warnings
import zlib
from pathlib import Path
from typing import Any

import filelock

Address = tuple[int, int, int]  # scenario, decision, index

FORMAT = 1
_HEADER = b"scenario,decision,index,output,crc32\n"


class Journal:
    """An open run directory, which no other process can open meanwhile.

    Attributes:
        batch: the run's batch size.
        samples: the outputs that were there when it was opened.
    """

    def __init__(
        self, directory: Path, identity: dict[str, Any], batch: int | None, usual_batch: int
    ) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self._path = directory / "samples.csv"
        self._lock = filelock.FileLock(directory / "lock", timeout=0, thread_local=False)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise ValueError(
                f"{directory} is in use by another run: wait for that to end"
            ) from None
        try:
            self.batch = self._agree(directory / "run.json", identity, batch, usual_batch)
            self.samples, self._size = self._read()
            self._file = self._path.open("ab", buffering=0)
        except BaseException:
            self._lock.release()
            raise
        _sync(directory)

    def append(self, address: Address, output: float) -> None:
        """Store a sample. It is on the disk when this returns."""
        body = b"%d,%d,%d,%a" % (*address, output)
        line = (b"" if self._size else _HEADER) + b"%b,%08x\n" % (body, zlib.crc32(body))
        try:
            if os.fstat(self._file.fileno()).st_size != self._size:  # a write was torn
                self._file.truncate(self._size)
            written = 0
            while written < len(line):
                written += self._file.write(line[written:])
            os.fsync(self._file.fileno())
        except OSError as error:
            reason = f"cannot write {self._path}: {error.strerror}"
            raise OSError(
                error.errno, f"{reason}. Earlier samples are safe: make room and run again"
            ) from error
        self._size += len(line)

    def close(self) -> None:
        self._file.close()
        self._lock.release()

    def _agree(self, path: Path, identity: dict[str, Any], batch: int | None, usual: int) -> int:
        """Check that the directory is this run's, or make it so. Gives the batch size."""
        if not path.exists():
            if self._path.exists():
                raise ValueError(f"{self._path} has no run.json beside it: use another directory")
            partial = path.with_suffix(".partial")
            with partial.open("w", encoding="utf-8") as file:
                json.dump({"format": FORMAT, **identity, "batch": batch or usual}, file, indent=2)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        try:
            stored = json.loads(path.read_bytes())
            version = stored["format"]
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is damaged, or is not the file of a jaxocba run") from None
        if version != FORMAT:
            raise ValueError(
                f"{path} has format {version}, and this jaxocba reads {FORMAT}: upgrade it"
            )
        wanted = identity | {"batch": batch or stored.get("batch", usual)}
        changes = [
            _change(name, stored.get(name), new)
            for name, new in wanted.items()
            if stored.get(name) != new
        ]
        if changes:
            raise ValueError(
                f"{path.parent} holds a different run ({'; '.join(changes)}): use another directory"
            )
        return wanted["batch"]

    def _read(self) -> tuple[dict[Address, float], int]:
        """The samples, and the length of the file without a torn last line."""
        data = self._path.read_bytes() if self._path.exists() else b""
        size, samples = data.rfind(b"\n") + 1, {}
        for number, line in enumerate(data[:size].splitlines()[1:], 2):
            body, _, check = line.rpartition(b",")
            if check != b"%08x" % zlib.crc32(body) or not body:
                warnings.warn(
                    f"{self._path}, line {number} is damaged, and is skipped",
                    stacklevel=2,
                )
                continue
            scenario, decision, index, output = body.split(b",")
            samples[int(scenario), int(decision), int(index)] = float(output)
        return samples, size


def _change(name: str, old: Any, new: Any) -> str:
    return (
        f"the {name} differ"
        if "sha256:" in f"{old}{new}" and name != "policy"
        else f"{name} was {old}, and is now {new}"
    )


def _sync(directory: Path) -> None:
    """Make the directory's entries durable, where the system allows it."""
    if os.name == "posix":
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
