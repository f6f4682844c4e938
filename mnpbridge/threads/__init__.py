"""Work in threads, whose result does not depend on their number."""
