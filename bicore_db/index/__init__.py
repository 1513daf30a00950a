"""Adjacency, core numbers and offsets, in memory."""
