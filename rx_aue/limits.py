"""Bounds on what input may ask of the receiver. docs/operations.md lists them for users."""

MAX_ANTENNAS = 8192
MAX_PILOT_LENGTH = 2**16
MAX_SEARCHED_PERIOD = 2**22
MAX_POPULATION, DEFAULT_POPULATION = 10_000, 100
MAX_WINDOW_FRAMES = 1_000_000
MAX_SEQ = 2**64 - 1  # the largest integer that msgpack carries
MAX_COUNT = 2**53  # K saturates where a double stops holding whole numbers

MAX_PART_BYTES = 64 * 2**20
MAX_PARTS = 16
MAX_HEADER_BYTES = 2**20
MAX_NAME_BYTES = 255
MAX_MESSAGE_SAMPLES = 2**23
MAX_MESSAGE_FRAMES = 2**20
DEFAULT_MAX_STREAMS = 1024
