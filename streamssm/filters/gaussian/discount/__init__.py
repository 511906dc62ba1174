"""Dynamic linear models with discount factors in place of variances."""
