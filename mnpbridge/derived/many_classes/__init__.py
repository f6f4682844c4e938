"""Many classes with an estimated Ω, for which cubature of each orthant is too slow."""
