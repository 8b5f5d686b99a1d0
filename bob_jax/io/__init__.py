"""Files in and out: tables, metrics, traces and saved state."""
