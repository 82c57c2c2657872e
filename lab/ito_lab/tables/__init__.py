"""From a file to cells, numbers and time stamps, for prices and logs alike."""
