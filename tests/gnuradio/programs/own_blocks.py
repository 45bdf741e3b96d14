"""Runs the source block into the estimator block, and prints what came out as JSON."""

import json

import numpy as np
import pmt
from gnuradio import blocks, gr

from rx_aue.gnuradio.blocks import OUTPUTS, EstimatorBlock, SourceBlock

source = SourceBlock(antennas=3, schedule="5:100,20:50", frames=9000, seed=4)
estimator = EstimatorBlock(3, noise_var=0.1, cfo_max=0.15, window=4)
graph, messages = gr.top_block(), blocks.message_debug()
sinks = {name: blocks.vector_sink_f() for name in ("k_true", "eig_diff", "fused", "k_high")}
for antenna in range(3):
    graph.connect((source, antenna + 1), (estimator, antenna))
for name, sink in sinks.items():
    graph.connect((source, 0) if name == "k_true" else (estimator, OUTPUTS.index(name)), sink)
graph.msg_connect(estimator, "estimates", messages, "store")

# One antenna of constant power 4, with pilots at tags.
tags = [
    gr.python_to_tag((at, pmt.intern("pilot"), pmt.PMT_T, pmt.PMT_F)) for at in range(5, 30_000, 7)
]
tagged = EstimatorBlock(1, pilot_tag="pilot", offset=1)
sinks["tagged"] = blocks.vector_sink_f()
graph.connect(blocks.vector_source_c([2, 0, 0, 0, 0, 0, 2] * 4300, False, 1, tags), tagged)
graph.connect((tagged, OUTPUTS.index("orthogonal")), sinks["tagged"])
graph.run()

result = {name: sink.data() for name, sink in sinks.items()}
result["first_pdu"] = pmt.to_python(pmt.cdr(messages.get_message(0))).tolist()
print(json.dumps({**result, "numpy": np.__file__}))
