"""What a linear model asks of its rows besides their loss: curves, groups, and penalties that are found."""
