"""The peer: stock GNU Radio blocks that compute only the three sums, 16 bytes a frame.

Arguments: the input to connect to, M, and the items in each buffer (0 for GNU Radio's default).
It prints its output, and starts on a line of input.
"""

import sys

from gnuradio import blocks, gr, zeromq


def main() -> None:
    antennas, size = int(sys.argv[2]), gr.sizeof_gr_complex
    sink = zeromq.pub_sink(size, 2, "tcp://127.0.0.1:*", 100, False, 1000, "", False)
    print(sink.last_endpoint().rstrip("\0"), flush=True)
    sys.stdin.readline()
    source = zeromq.sub_source(size, 1, sys.argv[1], 100, False, 32)
    rows = blocks.deinterleave(size, antennas)
    powers, product = blocks.float_to_complex(), blocks.multiply_conjugate_cc()
    sums = blocks.streams_to_vector(size, 2)
    graph = gr.top_block()
    graph.connect(source, rows)
    squares = [blocks.complex_to_mag_squared() for _ in range(2)]
    if buffer_items := int(sys.argv[3]):
        for block in (source, rows, product, *squares):
            block.set_min_output_buffer(buffer_items)
    for row, squared in enumerate(squares):
        graph.connect((rows, row), squared, blocks.integrate_ff(antennas), (powers, row))
        graph.connect((rows, row), (product, row))
    graph.connect(powers, (sums, 0))
    graph.connect(product, blocks.integrate_cc(antennas), (sums, 1))
    graph.connect(sums, sink)
    graph.run()


if __name__ == "__main__":
    main()
