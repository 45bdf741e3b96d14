"""A SigMF recording's metadata. Only the keys that decide how samples are read must be valid."""

import contextlib
import functools
import json
import logging
import re
import unicodedata
import warnings
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from rx_aue.datatypes import Datatype, find_datatype
from rx_aue.errors import InputError, brief, import_extra
from rx_aue.faults import Finding
from rx_aue.formats.noise_floor import read_floor
from rx_aue.formats.recordings import sigmf_extension as extension
from rx_aue.formats.recordings.datetimes import Stamp, parse_datetime
from rx_aue.formats.recordings.sigmf_files import (
    DATA,
    Folder,
    read_json,
    stem_of,
)
from rx_aue.formats.recordings.source import FileLayout
from rx_aue.formats.wire import headers
from rx_aue.frontend.batch import NoiseFloor
from rx_aue.limits import MAX_ANTENNAS, MAX_PILOT_LENGTH, MAX_SEQ

log = logging.getLogger(__name__)

_GLOBAL_KEYS = ("num_channels", "sample_rate", "offset", "trailing_bytes", "dataset")


class Capture(NamedTuple):
    start: int
    global_index: int | None
    header_bytes: int
    stamp: Stamp | None
    slipped: bool
    noise_var: float | None
    floor: NoiseFloor | None
    findings: tuple[Finding, ...]


class Metadata:
    """Attributes:
    data: The name of the file of samples.
    labels: Each annotation's core:sample_start and core:label, in order.
    trust: What the user says of the times, unless one cannot be read.
    """

    def __init__(self, folder: Folder, name: str, layout: FileLayout) -> None:
        self._folder, self.name, self._layout = folder, name, layout
        self.trust = layout.datetimes
        document = read_json(folder, name)
        try:
            self._parse(document)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        except KeyError as error:
            raise InputError(f"{name} is not SigMF metadata: it lacks {error}") from None
        except (TypeError, AttributeError):
            raise InputError(f"{name} is not laid out as SigMF metadata") from None
        self.data = self._find_data()

    def _parse(self, document: dict[str, Any]) -> None:
        self._info = info = {k: v for k, v in document["global"].items() if v is not None}
        self.datatype: Datatype = find_datatype(info["core:datatype"])
        if isinstance(info.get("core:sample_rate"), str):
            with contextlib.suppress(ValueError):
                info["core:sample_rate"] = float(info["core:sample_rate"])
        _validate(info)
        self.rate = info.get("core:sample_rate") or self._layout.framing.sample_rate
        stated = _whole(info, "core:num_channels", 1, MAX_ANTENNAS)
        self.antennas = stated or self._layout.antennas_if_unstated or 1
        if not stated and not self._layout.antennas_if_unstated:
            log.warning(
                "%s has no core:num_channels: reading 1 antenna; if more, give --antennas",
                self.name,
            )
        self.offset = _whole(info, "core:offset") or 0
        self.trailing_bytes = _whole(info, "core:trailing_bytes") or 0
        self.stream = name if isinstance(name := info.get(extension.STREAM), str) else None
        self.first_seq = _whole(info, extension.FIRST_SEQ)
        self.first_index = _whole(info, extension.FIRST_INDEX)
        self.pilot_length = _whole(info, extension.PILOT_LENGTH, 1, MAX_PILOT_LENGTH) or 1
        captures = document.get("captures") or [{"core:sample_start": 0}]
        self.captures = [self._parse_capture(capture) for capture in captures]
        if (starts := [capture.start for capture in self.captures]) != sorted(starts):
            raise InputError("the captures are not in the order of their core:sample_start")
        self.labels = sorted(
            (_start_of(note), str(note["core:label"]))
            for note in document.get("annotations") or ()
            if note.get("core:label") is not None
        )
        self._check_spelling()
        self._check_extensions(info.get("core:extensions"))

    def _parse_capture(self, capture: dict[str, Any]) -> Capture:
        stamp = parse_datetime(written := capture.get("core:datetime"))
        if written and not stamp and self.trust != "ignore":
            log.warning("%s: ignoring core:datetime %s: not ISO 8601", self.name, brief(written))
            self.trust = "ignore"
        return Capture(
            _start_of(capture),
            _whole(capture, "core:global_index"),
            _whole(capture, "core:header_bytes") or 0,
            stamp,
            capture.get(extension.SLIP) is True,
            headers.optional_number(capture, extension.NOISE_VAR),
            read_floor(capture, extension.FLOOR, self.antennas),
            extension.read_findings(capture),
        )

    def _check_extensions(self, declared: object) -> None:
        if type(declared) is dict:  # before SigMF 1.0: each name, and a version or "optional"
            declared = [{"name": k, "optional": v == "optional"} for k, v in declared.items()]
        for each in (e for e in declared if type(e) is dict) if type(declared) is list else ():
            name, version = each.get("name"), str(each.get("version", "1"))
            if name == extension.NAME and version.lstrip("v").partition(".")[0] != "1":
                raise InputError(f"its extension {name} is version {brief(version)}: upgrade")
            if name != extension.NAME and each.get("optional") is False:
                log.warning(
                    "%s requires the extension %s, which rx-aue does not know: the counts are "
                    "wrong if it changes how the samples are stored",
                    self.name,
                    brief(name),
                )

    def _find_data(self) -> str:
        usual = stem_of(self.name) + DATA
        home, dataset = PurePosixPath(self.name).parent, self._info.get("core:dataset")
        wanted = str(home / dataset) if dataset else usual
        if found := self._folder.find(wanted):
            return found
        if self._info.get("core:metadata_only"):
            raise InputError(f"{self.name} is core:metadata_only: it comes with no samples")
        raise InputError(f"{self.name} has no samples: {wanted!r} does not exist")

    def _check_spelling(self) -> None:
        spellings: dict[str, str] = {}
        for label in sorted({label for _, label in self.labels}):
            plain = re.sub(r"[\s.]", "", unicodedata.normalize("NFKC", label).casefold())
            if (other := spellings.setdefault(plain, label)) != label:
                log.warning(
                    "%s has the labels %s and %s, and --pilot-tag takes only one spelling",
                    self.name,
                    brief(other),
                    brief(label),
                )
                return


def _validate(info: dict[str, Any]) -> None:
    used = {"core:datatype": "cf32_le", "core:version": "1.2.0"}
    used |= {f"core:{key}": info[f"core:{key}"] for key in _GLOBAL_KEYS if f"core:{key}" in info}
    _check_schema(json.dumps(used))
    headers.optional_number(info, "core:sample_rate")  # the schema lets NaN through


@functools.lru_cache(maxsize=1)  # it is slow, and as a rule an array's files all say the same
def _check_schema(keys: str) -> None:
    sigmf = import_extra("sigmf", "sigmf", "Reading SigMF")
    invalid = import_extra("jsonschema", "sigmf", "Reading SigMF").ValidationError
    used = json.loads(keys)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sigmf.SigMFFile(metadata={"global": used, "captures": [], "annotations": []}).validate()
    except invalid as error:
        cause = error.message if len(error.message) < 120 else brief(error.instance)
        where = "/".join(map(str, error.absolute_path))
        raise InputError(f"not valid SigMF at {where}: {cause}") from None


def _start_of(section: dict[str, Any]) -> int:
    if (start := _whole(section, "core:sample_start")) is None:
        raise KeyError("core:sample_start")
    return start


def _whole(section: dict[str, Any], key: str, low: int = 0, high: int = MAX_SEQ) -> int | None:
    value = section.get(key)
    if isinstance(value, float) and value.is_integer() and value < 2**53:
        value = int(value)  # some JSON tools write every number with a point
    return None if value is None else headers.integer({key: value}, key, low, high)
