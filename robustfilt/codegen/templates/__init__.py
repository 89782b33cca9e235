"""The text of the C headers, with tags for the lines that only some filters need."""
