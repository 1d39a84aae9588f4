"""What makes a posterior hard for NUTS, and what a change of variables or of metric would save."""
