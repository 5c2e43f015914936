"""A run directory: what the run is, and every sample that has been paid for."""

import os
import warnings
import zlib
from pathlib import Path
from typing import Any

from jaxocba.directory import Directory

Address = tuple[int, int, int]  # scenario, decision, index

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
        self._directory = Directory(directory, "run", identity, {"batch": batch or usual_batch})
        self._path = directory / "samples.csv"
        try:
            self.batch = batch or self._directory.manifest["batch"]
            self._directory.insist({"batch": self.batch})
            self.samples, self._size = self._read()
            self._file = self._path.open("ab", buffering=0)
            self._directory.sync()
        except BaseException:
            self._directory.close()
            raise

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
        self._directory.close()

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
