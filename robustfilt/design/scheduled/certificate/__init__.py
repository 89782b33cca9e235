"""Find a parameter-dependent Lyapunov function by LMIs, and prove that it holds everywhere."""
