"""Local learning rules and weight normalisation."""
