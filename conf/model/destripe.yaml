# The job of that name, with λ as its strength
name: destripe
