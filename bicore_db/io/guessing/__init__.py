"""Step 2: look at a table's first rows, to choose its separator, its header and its roles."""
