"""Estimates from recordings, as tasks that can run here or on a worker."""

import dataclasses
import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TextIO

from rx_aue.errors import RxAueError, describe
from rx_aue.estimation.estimates import UNCERTAINTY_COLUMNS
from rx_aue.estimation.estimator import Estimator
from rx_aue.estimation.schemes import available_schemes
from rx_aue.estimation.settings import Settings
from rx_aue.formats.recordings.recording import Recording
from rx_aue.formats.recordings.source import FileLayout
from rx_aue.formats.tables import TableWriter
from rx_aue.frontend.framing import Framing
from rx_aue.frontend.gaps import GapFinder
from rx_aue.studies.plots import Timeline


class Outcome(NamedTuple):
    notes: list[str]
    error: str | None = None


@dataclass(frozen=True)
class FileJob:
    """`cfo_max_hz` becomes ε only once the recording's sample rate is known."""

    paths: tuple[Path, ...]
    layout: FileLayout
    framing: Framing
    settings: Settings
    cfo_max_hz: float | None
    table_format: str

    def open(self) -> tuple[Recording, Settings]:
        recording, settings = Recording(self.paths, self.layout, self.framing), self.settings
        if self.cfo_max_hz is not None:
            cfo_max = recording.framing.cycles_per_spacing(self.cfo_max_hz)
            settings = dataclasses.replace(settings, cfo_max=cfo_max)
        if settings.calibration:
            settings.calibration.check_size(recording.source.antennas)
        return recording, settings

    def write(
        self,
        opened: tuple[Recording, Settings],
        output: TextIO,
        timeline: Timeline | None = None,
        progress: Callable[[int], None] = lambda times: None,
    ) -> Outcome:
        recording, settings = opened
        expected: tuple[str, ...] = ()
        if recording.source.states_noise:
            expected = available_schemes(noise_known=True, cfo_known=False)
            expected += UNCERTAINTY_COLUMNS
        writer = TableWriter(output, self.table_format, expected)
        estimator, gaps, invalid, clipped = Estimator(settings), GapFinder(), 0, 0
        for batch in recording.batches(progress):
            estimates = batch.estimate(estimator)
            writer.write(estimates)
            if timeline:
                timeline.add(estimates)
            gaps.gap_before(None, estimates.seq, len(estimates))
            invalid += estimates.invalid_count
            clipped += 0 if estimates.clipped is None else int(estimates.clipped.sum())
        troubles = {"missing in gaps": gaps.missed, "invalid": invalid, "clipped": clipped}
        notes = [f"frames {trouble}: {count:,}" for trouble, count in troubles.items() if count]
        if (learned := estimator.learned) and learned.contradicts_cfo_max:
            notes.append(learned.warning)
        return Outcome(notes)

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
        return Outcome(notes + outcome.notes)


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
