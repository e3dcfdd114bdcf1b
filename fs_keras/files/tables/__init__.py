"""Reading the cells of a table, in any format."""
