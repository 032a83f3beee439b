"""Join the panel and the formulas into a study, compile it to the engine's plan, and fit it."""
