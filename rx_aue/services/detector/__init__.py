"""The live detection stage."""
