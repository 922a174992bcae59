"""Safe writing, temporary folders and scratch stores."""
