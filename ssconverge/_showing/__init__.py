"""What a user sees: pictures, progress lines, and names kept as text. It imports nothing that it shows."""
