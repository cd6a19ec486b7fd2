"""Files and printed output: safe writing, JSON values, reports and workbook sheets.

Nothing here knows about fits or tariffs.
"""
