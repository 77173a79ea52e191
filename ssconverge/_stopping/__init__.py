"""How a stop is made: the record of a run, the rule for its kind, the verdict and the report."""
