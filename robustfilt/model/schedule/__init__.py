"""A family's members as polynomials in its measured parameters, for a filter that follows them."""
