# White noise, uniform on [-amplitude, amplitude].
amplitude: 0.2
clip: false
