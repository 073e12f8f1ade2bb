"""What every part shares: geometry, kernel tools, and the data that passes between the stages."""
