"""The only layer that knows both the tables and the arrays, and keeps the two in step.

`engine.Engine` gives each query a `Snapshot`, and each write a `Transaction`. The functions in
`queries` and `analyses` read the one, and those in `load`, `update` and `tracking` use the other.
"""
