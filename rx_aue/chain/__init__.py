"""The one chain from samples to estimates, for sockets, files and the GNU Radio block."""
