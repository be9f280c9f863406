"""The plan for people: HTML pages and a workbook."""
