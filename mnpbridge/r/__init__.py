"""The bridge to R. The only user of rpy2."""
