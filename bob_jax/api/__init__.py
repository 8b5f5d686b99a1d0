"""One call for each problem: data in the user's own units and labels, and a `Result`."""
