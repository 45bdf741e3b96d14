"""Recordings in every supported file format, read as batches of frames."""
