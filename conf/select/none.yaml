# Nothing is selected.
{}
