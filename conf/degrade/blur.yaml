# Convolution with a kernel: a name, an array or a file.
kernel: gaussian
