"""From formulas and tables to checked, labelled choice data."""
