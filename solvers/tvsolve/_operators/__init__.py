"""Linear operators on (C, H, W) images, beyond the gradient that stages have built in."""
