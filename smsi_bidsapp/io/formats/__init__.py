"""File formats: text, tables, images, gradients, transforms, streamlines and BIDS names."""
