"""Runs the two USRP flowgraphs up to their start, on stand-ins that refuse what UHD's models do.

Its argument is a JSON list of cases: [flowgraph, model, parameters].
"""

import importlib
import json
import sys
import time
import types

import numpy as np
from gnuradio import gr, uhd

TIME_SOURCES = {"N210": ("none", "external"), "other": ("none", "internal", "external")}
now = [1.8e9]
time.time = lambda: now[0]
time.sleep = lambda seconds: now.__setitem__(0, now[0] + seconds)


class Radio(gr.sync_block):
    def __init__(self, model, inputs, outputs):
        super().__init__(model, [np.complex64] * inputs, [np.complex64] * outputs)
        self.model, self.ports = model, ["RX1", "RX2"] * 2
        self.state = {"clock": "internal", "pps": None, "start": None}

    def _change(self, **sources):
        state = self.state | sources
        if self.model == "B200mini" and state["clock"] == state["pps"] == "external":
            raise RuntimeError("one input")
        self.state = state

    def set_clock_source(self, source, board):
        self._change(clock=source)

    def set_time_source(self, source, board):
        if source not in TIME_SOURCES.get(self.model, TIME_SOURCES["other"]):
            raise RuntimeError("no such time source")
        self._change(pps=source)

    def set_samp_rate(self, rate):
        self.rate = 1e8 / round(1e8 / rate) if self.model == "N210" else rate * (1 - 1e-9)

    def set_antenna(self, port, channel):
        self.ports[channel] = port

    def set_start_time(self, start):
        self.state["start"] = start.get_full_secs(), start.get_frac_secs()

    def get_mboard_sensor(self, name, board):
        return types.SimpleNamespace(to_bool=lambda: self.model != "unplugged")

    def get_samp_rate(self):
        return self.rate

    def get_antenna(self, channel):
        return self.ports[channel]

    def get_num_mboards(self):
        return 1

    def get_mboard_sensor_names(self, board):
        return ["ref_locked"]

    def get_time_last_pps(self):
        return uhd.time_spec(int(now[0]), 0.0)

    set_center_freq = set_gain = set_time_next_pps = set_time_unknown_pps = lambda *_: None


def outcome(name, model, parameters):
    now[0] = 1.8e9
    radio = Radio(model, *((1, 0) if name == "usrp_transmitter" else (0, 4)))
    uhd.usrp_sink = uhd.usrp_source = lambda *_: radio
    flowgraph = importlib.import_module(name)
    try:
        flowgraph.snippets_main_after_init(getattr(flowgraph, name)(**parameters))
    except SystemExit as refusal:
        return str(refusal)
    return radio.state | {"ports": radio.ports}


print(json.dumps([outcome(*case) for case in json.loads(sys.argv[1])]))
