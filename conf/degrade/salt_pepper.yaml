# A fraction of the values becomes 0 or 1, half each.
amount: 0.1
per_channel: true
