"""Finding the best policy of any model."""
