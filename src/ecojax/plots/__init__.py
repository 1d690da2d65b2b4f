"""Drawing of plain named arrays. All but `look` and `notation` load matplotlib."""
