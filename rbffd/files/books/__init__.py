"""Books, which have one contract in each row.

    file ──sheets, workbook──> lines ──reading, columns──> Book ──row──> jobs ──batch, pricing──> outcomes ──> output

`validation` warns of what may have been misread. `positions`, `totals`, `ladder` and `quotes` build on a `Book`.
"""
