"""The query algorithms. They take arrays and return arrays or results, and know no database.

A *pair* is the two least degrees (α,β): α for upper vertices, and β for lower ones. A vertex's
*significance* σ at a pair is the largest w for which it is in the (α,β)-core of the edges that
weigh at least w.
"""
