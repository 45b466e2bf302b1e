"""Mitchell's rules by which a network gains and loses neurons while it learns."""
