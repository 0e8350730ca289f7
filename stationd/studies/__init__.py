"""Studies: the product's own code run on a case, with a report."""
