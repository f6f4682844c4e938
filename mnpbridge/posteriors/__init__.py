"""What a fit is: the kinds of posterior, and their estimates of the coefficients."""
