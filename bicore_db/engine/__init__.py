"""The only layer that knows both the tables and the arrays, and keeps the two in step.

`state.State` is what this process knows of a graph. `engine.Engine` gives each query a `Snapshot`
of it, and each write a `Transaction`, which is a snapshot that can write.
"""
