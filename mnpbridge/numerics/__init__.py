"""Small linear algebra, elementary functions for kernels, and the diagnostics of chains."""
