"""Sockets, keys and overload. It knows nothing of frames."""
