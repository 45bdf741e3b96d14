"""Calibrations as versioned, readable JSON. docs/calibration.md describes the format."""

import dataclasses
import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from rx_aue.errors import InputError, SettingsError, brief, check_integer, check_number
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.estimation.fused import PowerVariance
from rx_aue.estimation.settings import MAX_POWER
from rx_aue.formats.text import parse_json_object, replace_file
from rx_aue.limits import MAX_PILOT_LENGTH

FORMAT, VERSIONS = "rx-aue calibration", (1, 2)


def save_calibration(calibration: Calibration, path: str | PathLike[str]) -> None:
    """Write a calibration, with one line for each antenna."""
    whitening, variance = calibration.whitening, calibration.power_variance
    later_keys = variance and {
        "pilot_length": calibration.pilot_length,
        "static": calibration.static,
        "effective_samples": calibration.effective_samples,
        "power_variance": variance.fresh,
        "steady_power_variance": variance.steady,
    }
    document: dict[str, Any] = {
        "format": FORMAT,
        "version": 2 if later_keys else 1,  # the earliest that holds it all
        "user_power": calibration.user_power,
        "noise_var": calibration.noise_var,
        "effective_antennas": calibration.effective_antennas,
        **(later_keys or {}),
        "clip_level": calibration.clip_level,
        "warnings": list(calibration.warnings),
        "antennas": [
            {
                "dead": index in calibration.dead,
                "clipping": index in calibration.clipping,
                "gain": float(calibration.gain[index]),
                "noise_var": float(calibration.antenna_noise_var[index]),
                "dc_offset": [float(dc_offset.real), float(dc_offset.imag)],
            }
            for index, dc_offset in enumerate(calibration.dc_offset)
        ],
        "whitening": None
        if whitening is None
        else np.stack([whitening.real, whitening.imag], axis=-1).tolist(),
    }
    lines = []
    for key, value in document.items():
        text = json.dumps(value)
        if value and isinstance(value, list):
            text = "[\n" + ",\n".join(f"    {json.dumps(row)}" for row in value) + "\n  ]"
        lines.append(f'  "{key}": {text}')
    replace_file(Path(path), "{\n" + ",\n".join(lines) + "\n}\n")


def load_calibration(path: str | PathLike[str]) -> Calibration:
    """Read what `save_calibration` or `rx-aue calibrate` wrote."""
    document = parse_json_object(Path(path).read_bytes(), str(path))
    if document.get("format") != FORMAT:
        raise InputError(f"{path} is not a calibration: its format key is not {FORMAT!r}")
    version = document.get("version")
    if isinstance(version, str) and version.strip().removesuffix(".0").isdecimal():
        version = float(version)  # some editors put every value in quotes
    if version not in VERSIONS:
        later = isinstance(version, int | float) and version > VERSIONS[-1]
        remedy = "it needs a later rx-aue" if later else "the key version must be 1 or 2"
        raise InputError(f"{path} has format version {brief(document.get('version'))}; {remedy}")
    try:
        calibration = _build(document)
        return calibration if version == 1 else _with_later_keys(calibration, document)
    except KeyError as error:
        raise InputError(f"the calibration {path} lacks the key {error}") from None
    except (TypeError, ValueError, OverflowError) as error:
        cause = str(error).replace("`", "")  # these are the file's keys, not flags
        raise InputError(f"the calibration {path} is damaged: {cause}") from None


def _build(document: dict[str, Any]) -> Calibration:
    antennas = document["antennas"]
    for index, antenna in enumerate(antennas):
        for flag in ("dead", "clipping"):
            if type(antenna[flag]) is not bool:
                raise SettingsError(f"{flag} of antenna {index} must be true or false")
        check_number(f"gain of antenna {index}", antenna["gain"], 0, above=not antenna["dead"])
        check_number(f"noise_var of antenna {index}", antenna["noise_var"], 0)
    dead = tuple(index for index, antenna in enumerate(antennas) if antenna["dead"])
    live = len(antennas) - len(dead)
    if not live:
        raise SettingsError("it has no live antenna")
    check_number("user_power", document["user_power"], 1 / MAX_POWER, MAX_POWER)
    check_number("noise_var", document["noise_var"], 0, MAX_POWER)
    check_number("effective_antennas", document["effective_antennas"], 1, len(antennas))
    if document["clip_level"] is not None:
        check_number("clip_level", document["clip_level"], 0, above=True)
    whitening = document["whitening"]
    return Calibration(
        dc_offset=_complex([a["dc_offset"] for a in antennas], "dc_offset", (len(antennas),)),
        antenna_noise_var=np.array([antenna["noise_var"] for antenna in antennas], float),
        gain=np.array([antenna["gain"] for antenna in antennas], float),
        user_power=float(document["user_power"]),
        noise_var=float(document["noise_var"]),
        effective_antennas=float(min(document["effective_antennas"], live)),
        dead=dead,
        clipping=tuple(index for index, antenna in enumerate(antennas) if antenna["clipping"]),
        whitening=None if whitening is None else _complex(whitening, "whitening", (live, live)),
        clip_level=document["clip_level"],
        warnings=tuple(map(str, document.get("warnings") or ())),
    )


def _with_later_keys(calibration: Calibration, document: dict[str, Any]) -> Calibration:
    length = document["pilot_length"]
    if isinstance(length, float) and length.is_integer():
        length = int(length)  # some JSON tools write every number with a point
    check_integer("pilot_length", length, 1, MAX_PILOT_LENGTH)
    check_number("effective_samples", document["effective_samples"], 1e-6, length)
    for key in ("power_variance", "steady_power_variance"):
        check_number(key, document[key], 0, MAX_POWER)
    if type(document["static"]) is not bool:
        raise SettingsError("static must be true or false")
    return dataclasses.replace(
        calibration,
        pilot_length=length,
        static=document["static"],
        effective_samples=float(document["effective_samples"]),
        power_variance=PowerVariance(document["power_variance"], document["steady_power_variance"]),
    )


def _complex(pairs: Any, key: str, shape: tuple[int, ...]) -> Any:
    parts = np.array(pairs)
    if parts.shape != (*shape, 2) or parts.dtype.kind not in "if" or not np.isfinite(parts).all():
        raise SettingsError(f"{key} must be finite [I, Q] pairs of shape {shape}")
    return parts[..., 0] + 1j * parts[..., 1]
