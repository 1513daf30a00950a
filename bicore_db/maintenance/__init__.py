"""Keep the index exact while edges come and go. Nothing here reads or writes a table.

`effect` works out what some rows do to each edge. `maintainer` changes those edges, and repairs
each slot by `local` or by `repeel`. `index.levels` defines slots, ranks and offsets.
"""
