"""Results, and their forms: text, JSON, a table of rounds and plots."""
