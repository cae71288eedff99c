"""What is minimised: losses, constraints and the regulariser."""
