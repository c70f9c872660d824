# Photon noise. A value of 1 stands for `peak` photons, so a smaller peak is noisier.
peak: 30.0
