"""The box of parameters with its admissible steps, and the plants on it as polynomials."""
