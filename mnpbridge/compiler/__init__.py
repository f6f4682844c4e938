"""How kernels and NumPy formulas become machine code, and where that is kept."""
