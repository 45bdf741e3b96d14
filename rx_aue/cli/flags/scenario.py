"""The flags that describe a simulation, and the users' signatures."""

import dataclasses
from collections.abc import Collection

import click
from click.core import ParameterSource

from rx_aue.chain.description import MAX_SHARED_CFO, Chain
from rx_aue.cli.base import Params, is_typed, option, section
from rx_aue.cli.flags.chain import CFO_HZ, PILOT_LENGTH, PILOT_SPACING
from rx_aue.cli.flags.detection import POPULATION, SEQUENCES, signatures_from
from rx_aue.errors import SettingsError, check_integer, check_number
from rx_aue.estimation.cfo import CFO_MODELS
from rx_aue.formats.sequences_file import load_sequences
from rx_aue.simulation.scenario import Scenario, check_burst, parse_schedule
from rx_aue.simulation.stream import BURST_TAG

_PAPER = Scenario()
_BENCH = {
    "pilot_length": 256,
    "antennas": 1,
    "snr_db": 20.0,
    "power_spread_db": 14.0,
    "taps": 3,
    "drift_ppm": 20.0,
}
_BENCH_POPULATION, _BENCH_ACTIVITY, _BENCH_CFO = 8, 0.5, 0.05
CELL = section(
    "Simulated cell",
    option("users", "K, the active users.", int, _PAPER.users),
    option("antennas", "M, the number of antennas.", int, _PAPER.antennas),
    option("snr-db", "One user's SNR on one antenna.", float, _PAPER.snr_db),
)
TRAFFIC = section(
    "Simulated cell",
    POPULATION,
    option("activity", "Instead of --users: the chance that each user is active.", float),
    option(
        "schedule", "Instead of --users: repeating steps, like 5:1000,25:1000.", metavar="STEPS"
    ),
    option("seed", "The same seed gives the same frames.", int, 0),
)
CFO = section(
    "Simulated cell",
    option("cfo-max", "The largest CFO, in cycles per pilot spacing.", float, _PAPER.cfo_max),
    option("cfo-model", "How the users' offsets are spread.", CFO_MODELS, _PAPER.cfo_model),
)
UNTOLD = section(
    "Simulated cell",
    option("true-cfo-max", "The users' CFO bound, if not what --cfo-max says.", float),
    option("true-cfo-model", "Their model, if not what --cfo-model says.", CFO_MODELS),
    option("true-power-error-db", "Their power error, if not what --power-error-db says.", float),
)
WAVEFORM = section(
    "Simulated waveform",
    PILOT_LENGTH,
    PILOT_SPACING,
    option("common-sequence", "All users send one sequence, and not each its own.", bool),
    option("taps", "Paths of equal power, one sample time apart.", int),
    option("lateness", "Users are late by up to this many sample times.", float),
    option("fixed-channels", "As on a bench: each user keeps a channel of equal power.", bool),
)
IDENTIFY = section(
    "Identifying the users",
    option(
        "identify",
        "Score who is found by sequence, with no units given. Without a prefix or a --period it "
        "implies --free-running, and its defaults: 8 radios, one antenna, P = 256, 20 dB.",
        bool,
    ),
    SEQUENCES,
)
RADIOS = section(
    "Simulated radios",
    option(
        "free-running",
        "Radios that loop their sequences without a gap, each on its own clock. The defaults "
        "become a bench's: --population 8 --activity 0.5 --pilot-length 256 --antennas 1 "
        "--snr-db 20 --power-spread-db 14 --taps 3 --drift-ppm 20, and CFOs up to 5% of the "
        "sample rate. With --users K or --schedule, users 0 to K-1 are on.",
        bool,
    ),
    option("hold", "Their --activity is drawn afresh after this many frames.", int, _PAPER.hold),
    option("power-spread-db", "From the weakest user to the strongest, around 0 dB.", float),
    option("sample-rate", "In Hz, for the rx_rate tag and for CFOs in Hz.", float, 1e6),
    *CFO_HZ,
)
STREAM = section(
    "Simulated stream",
    option("period", "Send every sample, with a burst at this interval.", float),
    option("start", "Sample times before the first burst.  [default: random]", int),
    option(
        "drift-ppm",
        "How much longer the receiver's clock makes the period; or the most by which a "
        "free-running radio's clock is out.",
        float,
    ),
    option("data-symbols", "Symbols of data at the end of each burst.", int),
)
FRONT_END = section(
    "Simulated stream",
    option(
        "offset",
        "How the receiver finds the bursts: known tells it each start.  [default: auto]",
        metavar="auto|known|N",
    ),
    option("silence", "Where it measures the noise, which it is then not told.", metavar="A:B"),
)
IMPAIRMENTS = section(
    "Simulated impairments",
    option("common-cfo", "An offset that all users share, in the unit of --cfo-max.", float),
    option("correlation", "Between neighbouring antennas, from 0 to 1.", float),
    option("gain-spread-db", "From the weakest antenna to the strongest.", float),
    option("rician-k", "Line-of-sight power over scattered power.", float),
    option("power-error-db", "Standard deviation of each user's power, in dB.", float),
    option("timing-offset", "Users are late by up to this fraction of a symbol.", float),
    option("dc-offset", "Magnitude of each antenna's DC offset.", float),
    option("tone", "Magnitude of a steady tone on every antenna.", float),
    option("adc-clip", "Clip I and Q at this magnitude. One user's power is 1.", float),
    option("array-seed", "Fixes the antennas' gains, DC and fixed channels across seeds.", int, 0),
)


def completed(params: Params, varied: Collection[str] = ()) -> Params:
    """The flags, with what they imply: the kind of users, a bench's defaults, and `cfo_max`."""
    source, flags = click.get_current_context().get_parameter_source, dict(params)
    typed = {name for name in flags if is_typed(name)} | {*varied}
    given = typed | {name for name in flags if source(name) is ParameterSource.DEFAULT_MAP}
    if flags.get("identify") and flags["detect"]:
        if ("identify" in typed) == ("detect" in typed):
            raise SettingsError("give `identify` or `detect`, not both")
        flags["detect" if "identify" in typed else "identify"] = False
    if flags["sequences"] and "pilot_length" not in given:
        flags["pilot_length"] = len(load_sequences(flags["sequences"]))
        given.add("pilot_length")
    if flags.get("identify") and flags["period"] is None:
        flags["free_running"] |= flags["pilot_spacing"] in (None, flags["pilot_length"])
    if flags["free_running"]:
        flags |= {name: value for name, value in _BENCH.items() if name not in given}
        if not given & {"users", "activity", "schedule"}:
            flags["activity"] = _BENCH_ACTIVITY

    check_number("sample_rate", flags["sample_rate"], 1e-3, 1e12)
    spacing, hertz = flags["pilot_spacing"] or flags["pilot_length"], flags.pop("cfo_max_hz")
    # A settings file's bound in Hz is for its receiver, unless its users are simulated here.
    if hertz is not None and (
        "cfo_max_hz" in typed or flags["free_running"] or flags.get("identify")
    ):
        if "cfo_max" in given and ("cfo_max" in typed) == ("cfo_max_hz" in typed):
            raise SettingsError("give `cfo_max` or `cfo_max_hz`, not both")
        check_number("cfo_max_hz", hertz, 0)
        if "cfo_max" not in typed:
            flags["cfo_max"] = hertz * spacing / flags["sample_rate"]
    elif flags["free_running"] and "cfo_max" not in given:
        flags["cfo_max"] = _BENCH_CFO * spacing
    return flags


def scenario_from(params: Params) -> Scenario:
    names = (field.name for field in dataclasses.fields(Scenario))
    values = {name: params[name] for name in names if params.get(name) is not None}
    if "schedule" in values:
        values["schedule"] = parse_schedule(values["schedule"])
    if "sequences" in values:  # as at the receiver, they come before a `population`
        values["sequences"] = load_sequences(values["sequences"])
        values["population"] = values["sequences"].shape[1]
    if "population" not in values and params.get("signatures"):
        values["population"] = signatures_from(params, 0).shape[1]
    if "population" not in values and values.get("free_running"):
        steps = values.get("schedule") or [(values["users"], 1)]
        most = 0 if "activity" in values else max(users for users, _ in steps)
        values["population"] = max(_BENCH_POPULATION, most)
    return Scenario(**values)


def both_ends_from(params: Params) -> tuple[Scenario, Chain]:
    """A simulation and its receiver, which is told the truth unless the flags say otherwise."""
    truth = {key: params[f"true_{key}"] for key in ("cfo_max", "cfo_model", "power_error_db")}
    scenario = scenario_from({**params, **{k: v for k, v in truth.items() if v is not None}})
    told = {**params, "preamble_length": 0, "population": scenario.total_users}
    if told["cfo_max"] is None:
        told["cfo_max"] = _PAPER.cfo_max
    elif scenario.free_running and not told["identify"] and told["cfo_max"] > MAX_SHARED_CFO:
        told["cfo_max"] = None  # too wide for Eig-diff, which alone would use it
    if scenario.free_running and params["detect"]:
        raise SettingsError("`free_running` radios send no preambles to `detect`; give `identify`")
    measured = told["calibration"] or told["silence"] or told["identify"]
    if told["noise_var"] is None and not measured:
        told["noise_var"] = scenario.noise_var
    if scenario.period is None:
        if told["offset"] or told["silence"]:
            raise SettingsError("`offset` and `silence` need a `period`")
    else:
        if params["detect"]:
            told["preamble_length"] = len(signatures_from({"signatures": None, **params}, 1))
        check_burst(
            2 + told["preamble_length"] + scenario.data_symbols, scenario.spacing, scenario.period
        )
        told["offset"] = told["offset"] or "auto"
        if told["offset"] == "known":
            told |= {"offset": None, "period": None, "pilot_tag": BURST_TAG}
    chain = Chain.from_flags(told).fitted(scenario.antennas)
    if chain.identify:
        if scenario.period:
            chain.check_identifiable()
        chain.sequence_search()  # a mistake gets one short message, from no child or worker
    if tuple(chain.settings.pilot) != (1, 1):
        raise SettingsError("the synthetic transmitter sends the `pilot` 1,1 only")
    return scenario, chain


def frames_from(params: Params, scenario: Scenario, usual: int) -> int:
    """How many to score: by default fewer where each costs more."""
    frames = params["frames"]
    if frames is None:
        long = scenario.pilot_length > 1 or scenario.period
        frames = 500 if params["detect"] or params["identify"] else 2000 if long else usual
    check_integer("frames", frames, 1)
    return int(frames)


def describe(scenario: Scenario) -> str:
    parts = [f"M = {scenario.antennas}"]
    parts += [f"P = {scenario.pilot_length}"] if scenario.pilot_length > 1 else []
    parts += [f"SNR {scenario.snr_db:g} dB", f"{scenario.cfo_model} CFO up to {scenario.cfo_max:g}"]
    parts += [f"{scenario.power_error_db:g} dB power error"] if scenario.power_error_db else []
    parts += [f"powers over {scenario.power_spread_db:g} dB"] if scenario.power_spread_db else []
    return ", ".join(parts)
