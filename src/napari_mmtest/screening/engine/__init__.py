"""The passes over the matrix, and the order in which one test makes them."""
