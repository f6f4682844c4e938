"""One method a file, each a function from a problem to a posterior."""
