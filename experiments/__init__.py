"""One script for each claim. Run them as modules from the top of the repository; see docs/results.md."""
