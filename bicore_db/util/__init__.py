"""What every room uses: arrays of rows, arguments, kernels, threads, memory and progress."""
