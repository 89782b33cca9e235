"""Call the kernels: allocate their arrays, share out the work, and collect an Estimate."""
