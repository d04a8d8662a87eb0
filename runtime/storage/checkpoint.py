"""Saves a job's finished runs in a folder beside its output, so that an interrupted job can resume.

The folder holds a lock and two files. Finished runs are appended to `spool`, as CSV rows or as NumPy arrays. `state` is
replaced atomically, and records which job this is, how many bytes of the spool are valid, and any summary so far. Run i
depends only on the seed and i, so no random number generator needs saving.

Later releases resume these checkpoints. A change to the spool, the state or an identity must still read the old form.
"""

import errno
import hashlib
import json
import os
import sys
import time
import zlib
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
from numpy.typing import NDArray

from rxn.compiler import machine
from rxn.dsl.errors import Diagnostic, Error, warn
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.files import real, replacing, settle, writing
from rxn.runtime.storage.provenance import running
from rxn.runtime.version import VERSION

FORMAT_VERSION = 1
_INTERVAL_SECONDS = 1.0
_MAX_TIME_SAVING = 0.05
"""The largest fraction of a job's time that saving may take."""
_MAX_DISCARDED_SECONDS = 60
"""A checkpoint that holds more work than this is not discarded just because --resume was forgotten."""
_STATE, _SPOOL, _NEW_STATE, _PARTIAL = _FILES = ("state", "spool", "state.part", "output.part")
_LOCK = "lock"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
"""The errors of a file system that has no locks."""


def folder_of(output: Path) -> Path:
    return real(output).with_name(f"{real(output).name}.checkpoint")


def saved_seed(output: Path) -> int | None:
    """Return the seed of the interrupted job that was writing `output`, if there is one."""
    saved = _read_state(folder_of(output))
    return int(saved[0]["seed"]) if saved else None


class Checkpoint(ABC):
    """The saved progress of one job. `runs` is the number of runs that are safely on disk.

    A subclass says what else a job must save. `settings` are any further options that affect the output.
    """

    spool: IO[bytes]

    def __init__(self, output: Path, ensemble: Ensemble, total: int, settings: Mapping[str, object]) -> None:
        self._output, self._folder, self.ensemble, self._total = output, folder_of(output), ensemble, total
        self.partial = self._folder / _PARTIAL
        """The temporary file in which the output is assembled."""
        self.runs = self._length = self._checksum = 0
        self.first_release, self._identity = VERSION, _identity(ensemble, settings)
        self._began = time.monotonic()
        self._due = self._began + _INTERVAL_SECONDS

    @abstractmethod
    def state(self, runs: int) -> dict[str, Any]:
        """Return the arrays that the job needs, besides the spool, to go on after this many runs."""

    @abstractmethod
    def restore(self, arrays: dict[str, Any]) -> None:
        """Take back what `state` gave."""

    def may_differ(self, identity: Mapping[str, str], arrays: dict[str, Any]) -> Collection[str]:
        """Return the parts in which a saved job may differ from this one."""
        return ()

    @contextmanager
    def opened(self, resume: bool) -> Iterator[Self]:
        """Restore the saved progress if `resume` is set, and otherwise start from the first run.

        The folder is removed when the job ends, unless it ends early with some runs saved.
        """
        folder, has_begun = self._folder, False
        with writing(self._output):
            folder.mkdir(exist_ok=True)
            try:
                with _locked(folder / _LOCK, self._output):
                    if not (folder / _SPOOL).exists():  # a job was killed just after it renamed the spool to the output
                        (folder / _STATE).unlink(missing_ok=True)
                    try:
                        (folder / _SPOOL).touch()
                        with open(folder / _SPOOL, "r+b") as self.spool:
                            self._begin(resume)
                            has_begun = True
                            yield self
                            self.runs = 0
                    finally:  # after the spool is closed, since Windows cannot remove an open file
                        if has_begun and self.runs:
                            _notice(f"{self.runs:,} runs are kept in {folder}, for --resume")
                        for name in _FILES if has_begun and not self.runs else ():
                            (folder / name).unlink(missing_ok=True)
            finally:
                with suppress(OSError):  # it holds saved runs, or files that someone has put in it
                    folder.rmdir()

    def _begin(self, resume: bool) -> None:
        saved = _read_state(folder := self._folder)
        if saved and resume:
            self._restore(*saved)
            _notice(f"resuming after {self.runs:,} of {self._total:,} runs")
            if self.first_release != VERSION:
                _notice(
                    f"this job was begun by rxn {self.first_release}; its finished runs are kept, "
                    f"and rxn {VERSION} makes the rest",
                    "a seed may give other runs in another release; for a result from one release, start afresh",
                )
        elif saved and saved[0]["seconds"] > _MAX_DISCARDED_SECONDS:
            raise Error(f"{folder} holds {saved[0]['runs']:,} runs of an unfinished job; add --resume, or delete it")
        elif saved or resume:
            _notice(f"starting afresh: {'--resume was not given' if saved else f'there is nothing in {folder}'}")
            (folder / _STATE).unlink(missing_ok=True)
        self.spool.truncate(self._length)
        self.spool.seek(self._length)

    def reached(self, runs: int) -> None:
        """Save the state if a save is due. The spool and the job's `state` must hold exactly `runs` runs."""
        if time.monotonic() < self._due:
            return
        settle(self.spool)
        self._extend_checksum(self.spool.tell())
        began = time.monotonic()
        header = {"format_version": FORMAT_VERSION, "identity": self._identity, "seed": self.ensemble.request.seed}
        header |= {"runs": runs, "seconds": began - self._began, "length": self._length, "checksum": self._checksum}
        header |= {"rxn_version": self.first_release}
        with replacing(self._folder / _STATE, self._folder / _NEW_STATE) as file:
            np.savez(file, header=json.dumps(header), **self.state(runs))
        self.runs = runs
        self._due = began + max(_INTERVAL_SECONDS, (time.monotonic() - began) / _MAX_TIME_SAVING)

    def append(self, arrays: Iterable[NDArray[Any]]) -> None:
        """Write arrays to the spool."""
        for array in arrays:
            # np.save would hide the cause of a failed write, such as a full disk.
            header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
            np.lib.format.write_array_header_1_0(self.spool, header)
            self.spool.write(array.tobytes())

    def saved_arrays(self) -> Iterator[NDArray[Any]]:
        """Yield the arrays that the job had safely appended before it was resumed."""
        self.spool.seek(0)
        while self.spool.tell() < self._length:
            yield np.load(self.spool, allow_pickle=False)

    def publish_spool(self) -> None:
        """Rename the spool to the output, for a format in which the spool is the finished file."""
        settle(self.spool)
        self.spool.close()  # Windows cannot rename an open file
        (self._folder / _SPOOL).replace(real(self._output))

    def _restore(self, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        self.first_release = header.get("rxn_version", "0.1.0")  # the one release that did not record it
        saved, excused = header["identity"], self.may_differ(header["identity"], arrays)
        names = dict.fromkeys(("start", "keep_state", "--over")) | self._identity  # some jobs have none of the first
        if others := [name for name, own in names.items() if saved.get(name) != own and name not in excused]:
            raise Error(
                f"{self._folder} is from a job that differs in its {', '.join(others)}; "
                "repeat that job's command, or delete the folder to start afresh"
            )
        self._extend_checksum(header["length"])
        if (self._length, self._checksum) != (header["length"], header["checksum"]):
            raise _damaged(self._folder, "the runs in it fail their checksum")
        self.restore(arrays)
        self.runs, self._began = header["runs"], self._began - header["seconds"]

    def _extend_checksum(self, length: int) -> None:
        """Extend the checksum to the first `length` bytes of the spool."""
        self.spool.seek(self._length)
        while piece := self.spool.read(min(2**22, length - self._length)):
            self._length, self._checksum = self._length + len(piece), zlib.crc32(piece, self._checksum)


def _identity(ensemble: Ensemble, settings: Mapping[str, object]) -> dict[str, str]:
    """Return a hash of each thing that must be the same for a job to resume, under its name in the error message."""
    program = ensemble.program
    parts = {
        "model": [program.choice.model_sha256, program.plan.space is None],
        "method": program.choice.method.name,
        "options": [dict(program.choice.options), program.plan.keeps_tallies],
        "kind of machine": machine.host().triple,
        **running(ensemble.request),
        **settings,
    }
    return {name: digest(part) for name, part in parts.items()}


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _read_state(folder: Path) -> tuple[dict[str, Any], dict[str, Any]] | None:
    if not os.path.exists(folder / _STATE):
        return None
    try:
        with open(folder / _STATE, "rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        header = json.loads(arrays.pop("header").item())
        version = header["format_version"]
    except Exception as error:  # zipfile, NumPy and json raise many kinds of error for bad input
        raise _damaged(folder, error) from None
    if version != FORMAT_VERSION:
        raise Error(f"{folder} has format version {version}, and this rxn reads {FORMAT_VERSION}")
    return header, arrays


@contextmanager
def _locked(path: Path, output: Path) -> Iterator[None]:
    """Keep other jobs from writing `output`. The system releases the lock even if the process is killed."""
    with open(path, "ab") as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise Error(f"another job is writing {output}") from None
        try:
            yield
        finally:
            file.close()
            with suppress(OSError):
                path.unlink()


def _damaged(folder: Path, reason: object) -> Error:
    return Error(f"{folder} is damaged ({reason}); delete it to start afresh")


def _notice(message: str, hint: str = "") -> None:
    warn([Diagnostic(message, hint=hint, severity="notice")])
