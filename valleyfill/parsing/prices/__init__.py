"""Price files."""
