"""A radio with no speed limit: stock GNU Radio sources that loop a capture, into one of three ends.

Arguments: a .npy file of shape (times, M), then one of
  push [RATE]                   A stock PUSH sink with tags. It prints the sink's endpoint.
  null SECONDS...               Null sinks.
  block FLAGS_JSON SECONDS...   The Companion block.
The last two run for each span of seconds in turn, and print the last one's sample times a second,
the peak memory in MB, and the block's mean count.
"""

import json
import resource
import sys
import time

import numpy as np
from gnuradio import blocks, gr, zeromq


def main() -> None:
    samples, end, *more = np.load(sys.argv[1]), *sys.argv[2:]
    graph, antennas = gr.top_block(), samples.shape[1]
    if end == "push":
        integers = samples.dtype == np.int16
        make = blocks.vector_source_s if integers else blocks.vector_source_c
        sink = zeromq.push_sink(samples.itemsize, antennas, "tcp://127.0.0.1:*", 100, True, -1)
        paced = [blocks.throttle(samples.itemsize * antennas, float(rate)) for rate in more]
        graph.connect(make(samples.ravel(), True, antennas), *paced, sink)
        print(sink.last_endpoint().rstrip("\0"), flush=True)
        graph.run()

    sources = [blocks.vector_source_c(antenna, True) for antenna in samples.T]
    counts = blocks.vector_sink_f()
    if end == "block":
        from rx_aue.gnuradio.blocks import OUTPUTS, EstimatorBlock

        estimator = EstimatorBlock(antennas, **json.loads(more.pop(0)))
        graph.connect((estimator, OUTPUTS.index("fused")), counts)
    for port, source in enumerate(sources):
        graph.connect(source, (estimator, port) if end == "block" else blocks.null_sink(8))
    graph.start()
    for seconds in map(float, more):
        start, before = time.perf_counter(), sum(source.nitems_written(0) for source in sources)
        time.sleep(seconds)
        written = sum(source.nitems_written(0) for source in sources) - before
        rate = written / antennas / (time.perf_counter() - start)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    graph.stop()
    graph.wait()
    print(rate, peak_mb, *([np.mean(counts.data())] if end == "block" else []), flush=True)


if __name__ == "__main__":
    main()
