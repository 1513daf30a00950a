"""The graph and its index in memory: adjacency lists, core numbers and offsets.

Read `levels` first, which defines the terms. `peel` computes the offsets, and `build` puts the
steps together. In this package and in `maintenance`, `x`, `y` and `z` are vertices, `r` is a rank,
`e` counts edges, and `j` is a position in the adjacency lists.

The kernels share three habits, which are there for speed:

- They append without a branch: write the item at the end, then add the condition to the length.
  The processor cannot predict such conditions. Arrays that are filled so have one spare item.
- They cast loop bounds to `np.uint64`, because numba checks a signed index for being negative.
  They cast to `np.int64` before a subtraction whose result may be negative.
- They `prefetch` the memory that they will need a few steps later.
"""
