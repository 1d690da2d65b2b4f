"""The mathematics that users type: its parser, its tree, and the functions that it stands for."""
