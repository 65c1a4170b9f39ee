"""The systems under test, and the load generators that drive them."""
