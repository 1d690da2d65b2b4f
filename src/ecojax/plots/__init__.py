"""Drawing of plain named arrays. Importing a module here loads matplotlib."""
