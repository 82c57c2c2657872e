"""What every result is: it predicts, and has a file."""
