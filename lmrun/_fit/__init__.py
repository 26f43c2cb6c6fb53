"""What is done with a finished fit: its check, its warnings, its errors and its summary."""
