# A share of the pixels is lost, at random, for the model to fill in.
amount: 0.5
