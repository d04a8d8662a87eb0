"""Saves a job's finished runs in a folder beside its output, so that an interrupted job can resume.

The folder holds two files. Finished runs are appended to `spool`, as CSV rows or as NumPy arrays. `state` is replaced
atomically, and records which job this is, how many bytes of the spool are valid, and any summary so far. Run i depends
only on the seed and i, so no random number generator needs saving.

Later releases resume these checkpoints. A change to the spool, the state or `_identity` must still read the old form.
"""

import hashlib
import json
import os
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from rxn.compiler import machine
from rxn.compiler.abi import StateLayout
from rxn.compiler.ir.memory import compact
from rxn.compiler.methods.registry import METHODS
from rxn.dsl.errors import Diagnostic, Error, warn
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.execution.states import States
from rxn.runtime.execution.worker import Batch
from rxn.runtime.files import real, replacing, settle, writing
from rxn.runtime.results.summaries import Summariser
from rxn.runtime.storage.provenance import running
from rxn.runtime.version import VERSION

FORMAT_VERSION = 1
_INTERVAL_SECONDS = 1.0
_MAX_TIME_SAVING = 0.05
"""The largest fraction of a job's time that saving may take."""
_MAX_DISCARDED_SECONDS = 60
"""A checkpoint that holds more work than this is not discarded just because --resume was forgotten."""
_STATE, _SPOOL, _NEW_STATE, _PARTIAL = _FILES = ("state", "spool", "state.part", "output.part")


def folder_of(output: Path) -> Path:
    return real(output).with_name(f"{real(output).name}.checkpoint")


def saved_seed(output: Path) -> int | None:
    """Return the seed of the interrupted job that was writing `output`, if there is one."""
    saved = _read_state(folder_of(output))
    return int(saved[0]["seed"]) if saved else None


class Checkpoint:
    """The saved progress of one job. `runs` is the number of runs that are safely on disk."""

    def __init__(self, folder: Path, spool: IO[bytes], ensemble: Ensemble, summariser: Summariser | None) -> None:
        self._folder, self.spool, self._ensemble, self._summariser = folder, spool, ensemble, summariser
        self.partial = folder / _PARTIAL
        """The temporary file in which the output is assembled."""
        self.runs = self._length = self._checksum = 0
        self._first_release = VERSION
        self._began = time.monotonic()
        self._due = self._began + _INTERVAL_SECONDS

    def begin(self, settings: Mapping[str, object], resume: bool) -> None:
        """Restore the saved progress if `resume` is set, and otherwise start from the first run."""
        self._identity, folder = _identity(self._ensemble, settings), self._folder
        saved = _read_state(folder)
        if saved and resume:
            self._restore(*saved)
            _notice(f"resuming after {self.runs:,} of {self._ensemble.request.runs:,} runs")
            if self._first_release != VERSION:
                _notice(
                    f"this job was begun by rxn {self._first_release}; its finished runs are kept, "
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
        """Save the state if a save is due. The spool and the summariser must hold exactly `runs` runs."""
        if time.monotonic() < self._due:
            return
        settle(self.spool)
        self._extend_checksum(self.spool.tell())
        began = time.monotonic()
        header = {"format_version": FORMAT_VERSION, "identity": self._identity, "seed": self._ensemble.request.seed}
        header |= {"runs": runs, "seconds": began - self._began, "length": self._length, "checksum": self._checksum}
        header |= {"rxn_version": self._first_release}
        arrays: dict[str, Any] = self._summariser.partial() if self._summariser else {}
        arrays |= {"tallies": self._ensemble.tallies, "evidence": self._ensemble.evidence}
        if self._ensemble.final_states:
            arrays["final_states"] = States.joined(self._ensemble.final_states).rows[:runs]
        with replacing(self._folder / _STATE, self._folder / _NEW_STATE) as file:
            np.savez(file, header=json.dumps(header), **arrays)
        self.runs = runs
        self._due = began + max(_INTERVAL_SECONDS, (time.monotonic() - began) / _MAX_TIME_SAVING)

    def following(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Yield the batches, and save after each. The caller writes a batch to the spool before it takes the next."""
        for batch in batches:
            yield batch
            self.reached(batch.first + len(batch.samples))

    def spooling(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Yield the saved batches, then spool and yield the new ones, for a format that cannot be appended to."""
        request = self._ensemble.request
        is_real = np.zeros(request.row_length, bool)
        for place, whole, shape in (column[:3] for column in request.columns.values() if column.offset >= 0):
            is_real[place : place + int(np.prod(shape))] = not whole
        self.spool.seek(0)
        while self.spool.tell() < self._length:
            (first, firings), stops, counts, reals = (np.load(self.spool, allow_pickle=False) for _ in range(4))
            samples = np.empty((*counts.shape[:2], len(is_real)), np.int64)
            samples[:, :, ~is_real], samples[:, :, is_real] = counts, reals
            yield Batch(
                int(first), self._ensemble.start(range(first, first + len(stops))), samples, stops, int(firings)
            )
        for batch in self.following(batches):
            counts, reals = compact(batch.samples[:, :, ~is_real]), batch.samples[:, :, is_real]
            for array in (np.array([batch.first, batch.firings]), batch.stop_times, counts, reals):
                # np.save would hide the cause of a failed write, such as a full disk.
                np.lib.format.write_array_header_1_0(self.spool, _array_header(array))
                self.spool.write(array.tobytes())
            yield batch

    def publish_spool(self, output: Path) -> None:
        """Rename the spool to `output`, for a format in which the spool is the finished file."""
        settle(self.spool)
        (self._folder / _SPOOL).replace(real(output))

    def _restore(self, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        self._first_release = header.get("rxn_version", "0.1.0")  # the one release that did not record it
        others = [name for name, digest in self._identity.items() if header["identity"].get(name) != digest]
        if "method" in others and self._auto_chose_otherwise(header, arrays):
            others = [name for name in others if name not in ("method", "options")]
        others += [name for name in ("start", "keep_state") if name in header["identity"].keys() - self._identity]
        if others:
            raise Error(
                f"{self._folder} is from a job that differs in its {', '.join(others)}; "
                "repeat that job's command, or delete the folder to start afresh"
            )
        self._extend_checksum(header["length"])
        if (self._length, self._checksum) != (header["length"], header["checksum"]):
            raise _damaged(self._folder, "the runs in it fail their checksum")
        self._ensemble.tallies += arrays["tallies"]
        self._ensemble.evidence += arrays.get("evidence", 0.0)  # release 0.1.0 kept none
        if (rows := arrays.pop("final_states", None)) is not None:
            self._ensemble.final_states.append(States(StateLayout.of(self._ensemble.program.plan), rows))
        if self._summariser:
            self._summariser.absorb(arrays)
        self.runs, self._began = header["runs"], self._began - header["seconds"]

    def _auto_chose_otherwise(self, header: dict[str, Any], arrays: dict[str, Any]) -> bool:
        """Return whether another release may have picked another exact method for `auto`. Such runs can be pooled."""
        recipe, exact = self._ensemble.recipe, [_digest(name) for name, method in METHODS.items() if method.exact]
        is_auto = self._first_release != VERSION and recipe is not None and recipe.method == "auto"
        has_same_stats = len(arrays["tallies"]) == len(self._ensemble.tallies)
        return is_auto and has_same_stats and header["identity"]["method"] in exact

    def _extend_checksum(self, length: int) -> None:
        """Extend the checksum to the first `length` bytes of the spool."""
        self.spool.seek(self._length)
        while piece := self.spool.read(min(2**22, length - self._length)):
            self._length, self._checksum = self._length + len(piece), zlib.crc32(piece, self._checksum)


@contextmanager
def checkpointed(
    output: Path, ensemble: Ensemble, summariser: Summariser | None, settings: Mapping[str, object], resume: bool
) -> Iterator[Checkpoint]:
    """Open the checkpoint of `output`. It is removed when the job ends, unless it ends early with some runs saved.

    `settings` are any options that affect the output and that the ensemble does not know of.
    """
    folder = folder_of(output)
    with writing(output):
        folder.mkdir(exist_ok=True)
        if not (folder / _SPOOL).exists():  # a job was killed just after it renamed the spool to the output
            (folder / _STATE).unlink(missing_ok=True)
        with open(os.open(folder / _SPOOL, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as spool:
            _lock(spool, output)
            checkpoint = Checkpoint(folder, spool, ensemble, summariser)
            checkpoint.begin(settings, resume)
            try:
                yield checkpoint
                checkpoint.runs = 0
            finally:
                if checkpoint.runs:
                    _notice(f"{checkpoint.runs:,} runs are kept in {folder}, for --resume")
                else:
                    for name in _FILES:
                        (folder / name).unlink(missing_ok=True)
                    with suppress(OSError):  # someone has put other files in it
                        folder.rmdir()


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
    return {name: _digest(part) for name, part in parts.items()}


def _digest(value: object) -> str:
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


def _array_header(array: Any) -> dict[str, Any]:
    return {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}


def _lock(file: IO[bytes], output: Path) -> None:
    """Keep other jobs from writing `output`. The system releases the lock even if the process is killed."""
    with suppress(ImportError, OSError):  # not every system or file system has locks
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Error(f"another job is writing {output}") from None


def _damaged(folder: Path, reason: object) -> Error:
    return Error(f"{folder} is damaged ({reason}); delete it to start afresh")


def _notice(message: str, hint: str = "") -> None:
    warn([Diagnostic(message, hint=hint, severity="notice")])
