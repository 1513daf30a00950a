"""DuckDB: files, connections, and every statement on our tables. Nothing here runs an algorithm.

A vertex has two identifiers. Its *ID* is the user's integer or text. Its *key* is the small
integer by which our tables and arrays refer to it.
"""
