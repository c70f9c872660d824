# The job of that name, with λ as its strength
name: cartoon
