"""Job files and books, as people save them."""
