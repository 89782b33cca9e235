"""Plants, networks and filters, and their lifting to one jump system."""
