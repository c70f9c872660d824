"""One image solved in tiles, in rounds, until the certificate of the whole image is met."""
