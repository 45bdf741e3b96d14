"""Sockets, the long-running services on them, and the client."""
