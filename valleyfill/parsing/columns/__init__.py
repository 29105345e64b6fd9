"""What each column of a table means, and the times and amounts in it."""
