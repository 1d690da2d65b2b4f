"""Text and data tables, as people save them."""
