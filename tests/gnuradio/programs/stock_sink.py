"""Plays a file into a stock ZeroMQ sink. Prints the endpoint, and starts on a line of input."""

import json
import sys

import numpy as np
import pmt
from gnuradio import blocks, gr, zeromq

setup = json.loads(sys.argv[1])
kinds = {"c8": blocks.vector_source_c, "i2": blocks.vector_source_s, "u1": blocks.vector_source_b}
data, tags = np.fromfile(setup["file"], setup["kind"]), []
everything = {"list": [1, 2.5, "x", None], "vector": np.arange(3, dtype=np.complex64), "z": 1j}
for at, key, value in [*setup["stream_tags"], (1, "everything", everything)]:
    if key == "rx_time":
        value = pmt.make_tuple(pmt.from_uint64(value[0]), pmt.from_double(value[1]))
    else:
        value = pmt.to_pmt(value)
    tags.append(
        gr.python_to_tag(
            {"offset": at, "key": pmt.intern(key), "value": value, "srcid": pmt.intern("radio")}
        )
    )
source = kinds[setup["kind"]](data.tolist(), False, setup["vlen"], tags)
common = data.itemsize, setup["vlen"], "tcp://127.0.0.1:*", 100, setup["tags"], 0
sink = zeromq.push_sink(*common) if setup["push"] else zeromq.pub_sink(*common, setup["key"])
graph = gr.top_block()
graph.connect(source, sink)
print(sink.last_endpoint().rstrip("\0"), flush=True)
sys.stdin.readline()
graph.start(37)  # odd, so that frames span messages
sys.stdin.readline()
