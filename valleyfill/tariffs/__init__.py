"""Price, cap and plug-in files as people bring them: bytes in, tables out."""
