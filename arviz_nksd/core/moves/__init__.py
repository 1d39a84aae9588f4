"""What needs the density at points other than the draws."""
