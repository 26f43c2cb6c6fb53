"""Pictures and the report, drawn from run folders only."""
