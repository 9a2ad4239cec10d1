"""dSTEC, and maps and biases against a reference. Internal."""
