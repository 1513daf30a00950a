"""Helpers that every layer may use. This file imports nothing, so that the package loads fast."""
