import json
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from rx_aue.cli.base import Params, option, section, subcommand
from rx_aue.cli.flags import scenario as sim
from rx_aue.cli.flags.chain import PILOT_LENGTH
from rx_aue.errors import check_integer, check_number
from rx_aue.estimation.theory import least_size, predicted_nrmse
from rx_aue.limits import MAX_WINDOW_FRAMES
from rx_aue.simulation.scenario import Scenario

_MOST = 10**6


@subcommand(
    *section(
        "Cell",
        *sim.CELL,
        *sim.CFO,
        PILOT_LENGTH,
        option("power-error-db", "Standard deviation of each user's power, in dB.", float),
        option("window", "Frames averaged.", int, 1),
    ),
    option("nrmse", "The wanted RMS error as a share of K, such as 0.05.", float),
    option("json", "Print one JSON object in place of the table.", bool),
)
def command(params: Params) -> None:
    """Predict the accuracy from M antennas, or with --nrmse the antennas or window needed.

    This is theory for the paper's model, before rounding. For a real array, give its effective
    antennas, which calibrate reports. A window needs K to hold still and the channels to change.
    Long pilots are taken to be each user's own sequence, over flat fading. Errors of power
    control are taken to last, so neither antennas nor a window can lessen them.

    \b
    rx-aue plan --users 25 --antennas 32 --nrmse 0.05
    """
    check_integer("users", params["users"], 1)
    check_integer("window", params["window"], 1, MAX_WINDOW_FRAMES)
    scenario, window, target = sim.scenario_from(params), params["window"], params["nrmse"]
    if target is not None:
        check_number("nrmse", target, 0, above=True)
    plans = {name: _plan(scenario, window, name, target) for name in ("eig_sum", "fused")}
    if params["json"]:
        print(json.dumps(plans))
        return
    table = Table("scheme", box=box.SIMPLE_HEAD)
    headings = ["NRMSE", "RMS error"]
    headings += [f"antennas for {target:g}", f"or window for {target:g}"] if target else []
    for heading in headings:
        table.add_column(heading, justify="right")
    for name, plan in plans.items():
        sizes = [f"{n:,}" if n else f"over {_MOST:,}" for n in list(plan.values())[2:]]
        table.add_row(name, f"{plan['nrmse']:.4f}", f"{plan['rms_error']:.2f}", *sizes)
    console = Console(highlight=False)
    console.print(f"K = {scenario.users}, {sim.describe(scenario)}, window {window}")
    console.print(table)


def _plan(scenario: Scenario, window: int, scheme: str, target: float | None) -> dict[str, Any]:
    def nrmse(antennas: int = scenario.antennas, window: int = window) -> float:
        return predicted_nrmse(
            scenario.users,
            antennas,
            scenario.noise_var,
            scenario.cfo_max,
            scenario.cfo_model,
            window,
            scenario.pilot_length,
            scenario.power_error_db,
        )[scheme]

    plan: dict[str, Any] = {"nrmse": nrmse(), "rms_error": nrmse() * scenario.users}
    if target is not None:
        plan["antennas_needed"] = least_size(nrmse, target, _MOST)
        plan["window_needed"] = least_size(lambda frames: nrmse(window=frames), target, _MOST)
    return plan
