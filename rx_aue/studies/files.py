"""Estimates from recordings, as tasks that can run here or on a worker."""

import logging
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TextIO

from rx_aue.chain.description import Chain
from rx_aue.chain.recorded import RecordedChain
from rx_aue.errors import RxAueError, describe
from rx_aue.estimation.estimates import UNCERTAINTY_COLUMNS
from rx_aue.estimation.schemes import available_schemes
from rx_aue.faults import HealthLog
from rx_aue.formats.recordings.recording import Recording
from rx_aue.formats.recordings.source import FileLayout
from rx_aue.formats.tables import TableWriter
from rx_aue.frontend.gaps import GapFinder
from rx_aue.studies.plots.timeline import Timeline


class Outcome(NamedTuple):
    notes: list[str]
    error: str | None = None
    remarks: Sequence[str] = ()
    frames_flagged: int = 0


@dataclass(frozen=True)
class FileJob:
    paths: tuple[Path, ...]
    layout: FileLayout
    chain: Chain
    table_format: str

    def open(self) -> RecordedChain:
        return RecordedChain(self.chain, Recording(self.paths, self.layout))

    def write(
        self,
        opened: RecordedChain,
        output: TextIO,
        timeline: Timeline | None = None,
        progress: Callable[[int], None] = lambda times: None,
    ) -> Outcome:
        states_noise = opened.recording.source.states_noise
        expected: tuple[str, ...] = ()
        if states_noise or opened.chain.framing.silence or opened.chain.identify:
            expected = available_schemes(noise_known=True, cfo_known=False)
            expected += UNCERTAINTY_COLUMNS
        writer = TableWriter(output, self.table_format, expected)
        receiver, gaps, invalid, clipped = opened.receiver(), GapFinder(), 0, 0
        notes: list[str] = []
        health_log, flagged = HealthLog(notes.append), 0
        for estimates in opened.estimates(receiver, progress):
            writer.write(estimates)
            if timeline:
                timeline.add(estimates)
            health_log.note(estimates.findings)
            flagged += len(estimates) if estimates.findings else 0
            gaps.gap_before(None, estimates.seq, len(estimates))
            invalid += estimates.invalid_count
            clipped += 0 if estimates.clipped is None else int(estimates.clipped.sum())
        troubles = {"missing in gaps": gaps.missed, "invalid": invalid, "clipped": clipped}
        notes += [f"frames {trouble}: {count:,}" for trouble, count in troubles.items() if count]
        remarks = [] if states_noise else opened.chain.missing_schemes()
        return Outcome(notes + receiver.counter.notes, remarks=remarks, frames_flagged=flagged)

    def save(self, path: Path) -> Outcome:
        """Write the table to `path`. A bad recording is an outcome, so that the others go on."""
        notes: list[str] = []
        draft = path.with_name(f"{path.name}.partial")
        try:
            with _WarningCollector(notes), draft.open("w", encoding="utf-8") as output:
                outcome = self.write(self.open(), output)
            draft.replace(path)
        except (RxAueError, OSError) as error:
            draft.unlink(missing_ok=True)
            return Outcome(notes, describe(error))
        return outcome._replace(notes=notes + outcome.notes)


class _WarningCollector(logging.Handler):
    """Collects this thread's warnings, which on a worker no user would see."""

    def __init__(self, notes: list[str]) -> None:
        super().__init__(logging.WARNING)
        self._notes, self._thread = notes, threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self._notes.append(record.getMessage())

    def __enter__(self) -> None:
        logging.getLogger("rx_aue").addHandler(self)

    def __exit__(self, *_error: object) -> None:
        logging.getLogger("rx_aue").removeHandler(self)
