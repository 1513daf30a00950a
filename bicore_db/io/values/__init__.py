"""Step 3: read the cells of each role as IDs, weights, times or ops."""
