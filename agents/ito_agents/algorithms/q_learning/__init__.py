"""q-learning: the value and the advantage rate, from the martingale condition on replayed transitions."""
