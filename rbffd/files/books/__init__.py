"""Books: a CSV file or a workbook with one contract in each row, from its bytes to its prices and totals."""
