# Nothing is selected.
takes: []
