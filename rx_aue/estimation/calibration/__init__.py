"""Measuring an array, and correcting its samples."""
