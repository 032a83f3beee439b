"""scikit-learn learners for the nuisance models. Only `choose` is imported unless one is asked for."""
