"""One function for each problem, which takes data in the user's own units and labels and returns a `Result`."""
