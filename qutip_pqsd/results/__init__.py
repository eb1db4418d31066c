"""The result of a finished run, which can be compared, merged and saved."""
