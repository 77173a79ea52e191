"""Work on whole records and files: steady stretches, the readers of logs, and the commands."""
