"""From a table's cells to policies and claims."""
