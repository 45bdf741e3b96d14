"""Runs the compiled bench with the parameters on each line of input, until the next line.

It prints the sink's endpoint. With `save` and `frames`, it first saves that many periods of
samples, and the estimator's counts for them.
"""

import json
import os
import sys
import time

import numpy as np
from gnuradio import blocks, gr
from PyQt5 import Qt
from simulated_bench import simulated_bench

app, graph = Qt.QApplication([]), None
for line in sys.stdin:
    if graph:
        graph.stop()
        graph.wait()
    parameters = {"samples_to": "tcp://127.0.0.1:*"} | json.loads(line)
    save, frames = parameters.pop("save", None), parameters.pop("frames", 0)
    graph = simulated_bench(**parameters)
    times = int(frames * (graph.period or 2 * graph.spacing))
    if save:
        size, counts = 4 * gr.sizeof_gr_complex, blocks.vector_sink_f()
        samples = blocks.file_sink(size, save + ".cf32")
        samples.set_unbuffered(True)
        graph.connect(graph.interleave, blocks.head(size, times), samples)
        graph.connect((graph.estimator, 4), counts)
    graph.start()
    if save:
        while samples.nitems_read(0) < times or counts.nitems_read(0) < frames:
            time.sleep(0.01)
        graph.stop()
        graph.wait()
        np.save(save + "-counts.npy", counts.data()[:frames])
    print("endpoint", graph.to_receiver.last_endpoint(), flush=True)
os._exit(0)
