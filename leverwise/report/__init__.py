"""Results for people: tables, a workbook and pages that work offline."""
