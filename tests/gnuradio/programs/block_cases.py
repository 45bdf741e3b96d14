"""Runs the estimator block in several small flowgraphs, and prints its `fused` counts as JSON.

Its arguments are .npy files: two of bursts, of shape (times, M), and one of gapless radios.
"""

import json
import sys

import numpy as np
import pmt
from gnuradio import blocks, gr

import rx_aue.gnuradio.blocks
from rx_aue.gnuradio.blocks import OUTPUTS, EstimatorBlock

graph, sinks, alive = gr.top_block(), {}, []


def count(name, estimator, *sources):
    sinks[name] = blocks.vector_sink_f()
    for port, source in enumerate(sources):
        graph.connect(source, (estimator, port))
    graph.connect((estimator, OUTPUTS.index("fused")), sinks[name])
    alive.append(estimator)


# These two calls are as Companion generated them from the first release's block definitions.
# fmt: off
source = rx_aue.gnuradio.blocks.SourceBlock(
    antennas=2, users=25, schedule='5:250,25:250', activity=None, population=None, snr_db=10,
    cfo_max=0.15, cfo_model='uniform', seed=0, frames=600, common_cfo=0, correlation=0,
    gain_spread_db=0, rician_k=0, power_error_db=0, timing_offset=0, dc_offset=0, adc_clip=None,
)
estimator = rx_aue.gnuradio.blocks.EstimatorBlock(
    antennas=2, noise_var=0.1, user_power=None, cfo_max=0.15, cfo_max_hz=None,
    cfo_model='uniform', max_users=None, window=8, forget=None, calibration='', pilot=(1, 1),
    clip_level=None, period=2, offset=0, pilot_spacing=1, pilot_tag='', sample_rate=None,
)
# fmt: on
graph.connect((source, 0), blocks.null_sink(gr.sizeof_float))
count("released", estimator, (source, 1), (source, 2))

bursts = np.load(sys.argv[1])
told = {"pilot_length": 64, "pilot_spacing": 80, "period": 6e2, "silence": "-200:-40"}
antennas = (blocks.vector_source_c(antenna) for antenna in bursts.T)
count("auto", EstimatorBlock(bursts.shape[1], offset="auto", **told), *antennas)

odd = pmt.init_u64vector(2, [1, 2])
keys = [(at, "pilot") for at in range(0, 700, 7)] + [(3, "rx_time"), (4, "rx_rate")]
tags = [gr.python_to_tag((at, pmt.intern(key), odd, pmt.PMT_F)) for at, key in keys]
tagged = EstimatorBlock(1, pilot_tag="pilot", period=2, noise_var=0, pilot=np.array([1, -1]))
count("odd tags", tagged, blocks.vector_source_c([2, -2, 0, 0, 0, 0, 0] * 100, False, 1, tags))

late = np.load(sys.argv[2])
antennas = (blocks.vector_source_c(antenna) for antenna in late.T)
count("late", EstimatorBlock(late.shape[1], offset="auto", **told), *antennas)

radios, found = np.load(sys.argv[3]), {}
for name, lossless in ("every frame", True), ("as time allows", False):
    block = EstimatorBlock(1, identify=True, population=8, pilot_length=256, lossless=lossless)
    count(name, block, blocks.vector_source_c(radios))
    found[name] = blocks.message_debug()
    graph.msg_connect(block, "detections", found[name], "store")

graph.run()
results = {name: sink.data() for name, sink in sinks.items()}
for name, store in found.items():
    pdus = [pmt.to_python(store.get_message(index)) for index in range(store.num_messages())]
    results[f"{name}, found"] = [(meta["seq"], users.tolist()) for meta, users in pdus]

# Companion's lock() and unlock() stop and start every block, and so does running twice.
graph, sinks = gr.top_block(), {}
source = blocks.vector_source_c([2, 2] * 50)
count("twice", EstimatorBlock(1, noise_var=0), source)
graph.run()
source.rewind()
graph.run()
print(json.dumps(results | {"twice": sinks["twice"].data()}))
