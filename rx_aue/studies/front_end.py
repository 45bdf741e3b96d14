"""Feeds a trial from a simulated continuous stream, through the receiver's own front end."""

from collections.abc import Iterator
from dataclasses import dataclass

from rx_aue.arrays import Samples
from rx_aue.chain.description import Chain
from rx_aue.datatypes import CF32
from rx_aue.frontend.batch import DEFAULT_STREAM, Batch
from rx_aue.frontend.framing import Framing
from rx_aue.simulation.scenario import Scenario
from rx_aue.simulation.stream import StreamSimulator

_DRAW_SAMPLES = 2**19


@dataclass(frozen=True)
class FrontEnd:
    """A task's `source`."""

    framing: Framing

    def __call__(
        self, scenario: Scenario, seed: int, array_seed: int, signatures: Samples | None
    ) -> Iterator[Batch]:
        simulator = StreamSimulator(scenario, seed, array_seed=array_seed, signatures=signatures)
        framer = Chain(framing=self.framing).framer(DEFAULT_STREAM, scenario.antennas, CF32)
        periods = max(1, int(_DRAW_SAMPLES / (scenario.period or 1) / scenario.antennas))
        while True:
            yield from framer.push(simulator.draw(periods).chunk())
