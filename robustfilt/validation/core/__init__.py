"""The recordings, the filter under test, and the Kalman filter that stands for its model."""
