"""How a run went: its figures, its verdict and its page."""
