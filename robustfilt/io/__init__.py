"""Files in and out: results, problems, logs, MATLAB, C and python-control."""
