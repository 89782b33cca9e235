"""Call the kernels: compile them, allocate their arrays, and collect an Estimate from those."""
