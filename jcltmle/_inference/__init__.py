"""Standard errors, intervals and tests, from the influence curve or the bootstrap."""
