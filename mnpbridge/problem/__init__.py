"""The prior and the constraints z > 0, kept in structured form."""
