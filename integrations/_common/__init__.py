"""What every adapter shares: its options, its monitor, and knowing which run it serves."""
