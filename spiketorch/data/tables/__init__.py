"""Reading people's tables into features and classes."""
