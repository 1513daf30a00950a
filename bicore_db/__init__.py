"""Exact community search on weighted bipartite graphs, kept up to date in DuckDB."""
