"""Prints, as JSON, each PDU that a stock ZeroMQ message source receives."""

import json
import sys

import pmt
from gnuradio import gr, zeromq


class Printer(gr.basic_block):
    def __init__(self):
        super().__init__("printer", None, None)
        self.message_port_register_in(pmt.intern("in"))
        self.set_msg_handler(pmt.intern("in"), self.show)

    def show(self, pdu):
        assert pmt.is_pdu(pdu)
        fields = {**pmt.to_python(pmt.car(pdu)), "best": pmt.to_python(pmt.cdr(pdu))}
        print(json.dumps(fields, default=lambda array: array.tolist()), flush=True)


graph, printer = gr.top_block(), Printer()
graph.msg_connect(zeromq.sub_msg_source(sys.argv[1], 100, False), "out", printer, "in")
graph.run()
