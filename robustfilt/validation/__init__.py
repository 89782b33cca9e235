"""`validate`: a filter held against a recording, and what that shows of its assumptions."""
