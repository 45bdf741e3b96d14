"""The native ZeroMQ messages, as docs/wire-format.md describes them."""
