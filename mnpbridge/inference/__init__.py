"""One folder a method, whose `fit` takes a problem to a posterior; and what methods share."""
