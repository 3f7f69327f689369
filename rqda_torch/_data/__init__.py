"""Finding images, reading tables of labels, decoding and resizing."""
