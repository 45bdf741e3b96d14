"""Noticing when the samples stop fitting what the estimator was told."""
