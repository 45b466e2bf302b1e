"""Networks: populations, projections, recording, and the engines that run them."""
