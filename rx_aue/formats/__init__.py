"""Bytes and files to frames, and estimates to bytes. No sockets."""
