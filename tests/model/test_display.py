from kronflow.model.display import Listing, as_text
from kronflow.model.table import Table


def test_a_table_too_wide_for_the_screen_splits_no_word():
    columns = {f"n{k}": [123456.789] for k in range(9)}
    shown = dict.fromkeys(columns, ("cost", ".3f")) | {"status": ("status", "")}
    table = Table(columns | {"status": ["locally_optimal by fast-decoupled"]})
    words = as_text([Listing(table, shown)]).split()
    assert {"locally_optimal", "fast-decoupled"} <= set(words)
