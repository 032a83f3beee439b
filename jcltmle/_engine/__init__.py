"""The estimator on plain arrays.

Patients always lie along the last axis and replicates along the first, so a plain fit and a block of bootstrap
replicates run the same code. Designs are stored as (columns, patients).
"""
