"""The corrected Laplace approximation."""
