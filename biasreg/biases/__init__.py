"""One module per kind of bias: what the user states, and how it reweights the rows."""
