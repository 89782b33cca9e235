"""One file for each thing that a recording is tested for, with its sentences and remedies."""
