"""From formulas to design matrices. Nothing outside this package uses formulaic.

formulaic expands the terms, decides which factors are coded in full, and supplies contrasts and splines. Each factor
is evaluated once, however many formulas and visits use it.
"""
