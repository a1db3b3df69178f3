"""Tables of text or in workbooks: cells, headings, and what each kind of table means."""
