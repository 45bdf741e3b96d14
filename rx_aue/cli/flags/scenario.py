"""The flags that describe a simulation, and the users' signatures."""

import dataclasses

from rx_aue.chain.description import Chain
from rx_aue.cli.base import Params, option, section
from rx_aue.cli.flags.detection import POPULATION, signatures_from
from rx_aue.errors import SettingsError
from rx_aue.estimation.cfo import CFO_MODELS
from rx_aue.estimation.settings import Settings
from rx_aue.simulation.scenario import Scenario, parse_schedule

_PAPER = Scenario()
CELL = section(
    "Simulated cell",
    option("users", "K, the active users.", int, _PAPER.users),
    option("antennas", "M.", int, _PAPER.antennas),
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
TRUE_CFO = section(
    "Simulated cell",
    option("true-cfo-max", "The users' CFO bound, if not what --cfo-max says.", float),
    option("true-cfo-model", "Their model, if not what --cfo-model says.", CFO_MODELS),
)
IMPAIRMENTS = section(
    "Simulated impairments",
    option("common-cfo", "An offset that all users share, in the unit of --cfo-max.", float),
    option("correlation", "Between neighbouring antennas, from 0 to 1.", float),
    option("gain-spread-db", "From the weakest antenna to the strongest.", float),
    option("rician-k", "Line-of-sight power over scattered power.", float),
    option("power-error-db", "Standard deviation of each user's power.", float),
    option("timing-offset", "Users are late by up to this fraction of a symbol.", float),
    option("dc-offset", "Magnitude of each antenna's DC offset.", float),
    option("adc-clip", "Clip I and Q at this magnitude. One user's power is 1.", float),
    option("array-seed", "Fixes the antennas' gains and DC offsets across seeds.", int, 0),
)


def scenario_from(params: Params) -> Scenario:
    names = (field.name for field in dataclasses.fields(Scenario))
    values = {name: params[name] for name in names if params.get(name) is not None}
    if "schedule" in values:
        values["schedule"] = parse_schedule(values["schedule"])
    if "population" not in values and params.get("signatures"):
        values["population"] = signatures_from(params, 0).shape[1]
    return Scenario(**values)


def both_ends_from(params: Params) -> tuple[Scenario, Settings]:
    """A simulation and its receiver, which is told the truth unless the flags say otherwise."""
    truth = {key: params[f"true_{key}"] for key in ("cfo_max", "cfo_model")}
    scenario = scenario_from({**params, **{k: v for k, v in truth.items() if v is not None}})
    told = dict(params)
    if told["cfo_max"] is None:
        told["cfo_max"] = _PAPER.cfo_max
    if told["noise_var"] is None and not told["calibration"]:
        told["noise_var"] = scenario.noise_var
    settings = Chain.from_flags(told).settings
    if tuple(settings.pilot) != (1, 1):
        raise SettingsError("the synthetic transmitter sends the `pilot` 1,1 only")
    if settings.calibration:
        settings.calibration.check_size(scenario.antennas)
    return scenario, settings
