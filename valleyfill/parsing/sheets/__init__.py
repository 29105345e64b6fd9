"""From the bytes of a CSV file, a workbook, JSON or XML to a table of cells."""
