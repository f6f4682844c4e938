"""What a fit is: the kinds of posterior, and their estimates of the coefficients.

A kind that needs its method in order to draw, such as PFM-B's, is in that method's folder.
"""
