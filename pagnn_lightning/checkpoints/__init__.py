"""What users have stored, and how a later release reads it."""
