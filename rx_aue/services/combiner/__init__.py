"""Joins receivers that each see part of an array."""
