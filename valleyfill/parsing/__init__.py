"""Text and files as people type and save them: bytes in, checked values out."""
