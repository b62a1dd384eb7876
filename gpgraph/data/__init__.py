"""From labels and tables to arrays, and back."""
