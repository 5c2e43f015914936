"""A run directory: what the run is, and every sample that has been paid for."""

import os
import warnings
import zlib
from pathlib import Path

from jaxocba.core.addresses import Address
from jaxocba.storage.directory import Directory
from jaxocba.storage.identity import Identity

_HEADER = b"scenario,decision,index,output,crc32\n"


class Journal:
    """An open run directory, which no other process can open meanwhile.

    Attributes:
        batch: the run's batch size.
        samples: the outputs that were there when it was opened.
        unverified: the tables whose stored digests hold memory addresses, and so match nothing.
    """

    def __init__(
        self, directory: Path, identity: Identity, batch: int | None, usual_batch: int
    ) -> None:
        self.directory = Directory(
            directory, "run", identity.settings | {"batch": batch or usual_batch}
        )
        self._path = directory / "samples.csv"
        try:
            self.format = self.directory.manifest["format"]
            self.unverified = identity.with_addresses if self.format == 1 else []
            later = "model arguments", *self.unverified  # see `History`
            self.directory.insist({k: v for k, v in identity.settings.items() if k not in later})
            self.batch = batch or self.directory.manifest["batch"]
            self.directory.insist({"batch": self.batch})
            self.samples, self._size = self._read()
            self._file = (self.directory.path / "samples.csv").open("ab", buffering=0)
            self.directory.sync()
        except BaseException:
            self.directory.close()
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
        self.directory.close()

    def _read(self) -> tuple[dict[Address, float], int]:
        """The samples, and the length of the file without a torn last line."""
        data = self.directory.read("samples.csv")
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
