"""From a file of any format to a header and batches of cells."""
