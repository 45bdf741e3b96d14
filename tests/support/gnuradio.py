import functools
import os
import shutil
import struct
import subprocess

from rx_aue.formats.gnuradio import pmt


@functools.cache
def gnuradio_python():
    """The Python that has GNU Radio, which is often not the first on the PATH."""
    named = os.environ.get("GNURADIO_PYTHON")
    for name in [named] if named else ["/usr/bin/python3", "python3"]:
        if shutil.which(name):
            check = subprocess.run([name, "-c", "import gnuradio.zeromq"], capture_output=True)
            if not check.returncode:
                return name
    return None


def tagged_message(item, payload, tags=()):
    """What a stream sink sends with tags on. A tag is (item, key, value)."""
    data = struct.pack("=HBQQ", 0x5FF0, 1, item, len(tags))
    for at, key, value in tags:
        if isinstance(value, tuple):  # a time
            body = struct.pack(">BIBQBd", 0x0C, 2, 0x0B, value[0], 0x04, value[1])
        else:
            body = pmt.serialize(value)
        data += struct.pack("=Q", at) + pmt.serialize(key) + body + pmt.serialize(False)
    return [data + bytes(payload)]
