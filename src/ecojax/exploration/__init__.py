"""A live page, on which the answer follows the sliders."""
