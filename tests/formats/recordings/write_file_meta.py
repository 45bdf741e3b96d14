"""Run by GNU Radio's Python: writes samples.npy through real File Meta Sinks, here."""

import numpy as np
import pmt
from gnuradio import blocks, gr

SAMPLES = np.load("samples.npy")


def tag(at, key, value):
    if key == "rx_time":
        value = pmt.make_tuple(pmt.from_uint64(int(value)), pmt.from_double(value % 1))
    else:
        value = pmt.from_double(value)
    return gr.tag_utils.python_to_tag((at, pmt.intern(key), value, pmt.PMT_F))


def write(name, values, vlen, tags=(), relative_rate=1, segment=7):
    shorts = values.dtype == np.int16
    make = blocks.vector_source_s if shorts else blocks.vector_source_c
    kind = blocks.GR_FILE_SHORT if shorts else blocks.GR_FILE_FLOAT
    extra = pmt.dict_add(pmt.make_dict(), pmt.intern("note"), pmt.intern("long " * 200))
    for where, detached in (("inline", False), ("detached", True)):
        source = make(values.ravel().tolist(), False, vlen, [tag(*each) for each in tags])
        form = values.itemsize * vlen, f"{name}-{where}", 1e6, relative_rate, kind, not shorts
        sink, top = blocks.file_meta_sink(*form, segment, extra, detached), gr.top_block()
        top.connect(source, sink)
        top.run()
        sink.close()


START = (0, "rx_time", 5.25), (0, "rx_rate", 1e6), (0, "rx_freq", 1e9)
write("vector", SAMPLES, 3, segment=10)
write("scalar", SAMPLES, 1)
write("shorts", np.rint(SAMPLES.view(np.float32) * 32768).astype(np.int16), 1)
write("decimated", SAMPLES, 3, relative_rate=0.4)
write("overflow", SAMPLES, 3, [*START, (17, "pilot", 1), (40, "rx_time", 5.25 + 53e-6)])
write("retuned", SAMPLES, 3, [*START, (17, "rx_freq", 2e9), (40, "rx_time", 5.25 + 40e-6)])
write("scalar-overflow", SAMPLES, 1, [*START, (120, "rx_time", 5.25 + 53e-6)])
write("early", SAMPLES[:, :2].copy(), 2, START)
write("late", SAMPLES[9:, 2].copy(), 1, [(0, "rx_time", 5.25 + 9e-6)])
RESAMPLED = (0, "rx_time", 5.25), (0, "rx_rate", 4e6), (40, "rx_time", 5.25 + 53e-6)
write("resampled", SAMPLES, 3, RESAMPLED)
write("delayed", SAMPLES, 3, [(12, "rx_time", 5.25), (40, "rx_time", 5.25 + 41e-6)])
write("delayed-rate", SAMPLES, 3, [(3, "rx_time", 0.05), (3, "rx_rate", 4e6)])
