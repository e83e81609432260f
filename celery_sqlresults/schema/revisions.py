"""The revisions that the code knows by name.

Their ids sort in the order of their branch, so a newer release's are understood too.
"""

TABLES, COLUMNS = "light_0001", "light_0002"
INDEXES, WIDTHS = "heavy_0001", "heavy_0002"

LIGHT = (TABLES, COLUMNS)
HEAVY = (INDEXES, WIDTHS)
