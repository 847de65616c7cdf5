"""Many weighted fits at a time: arrays in, arrays out."""
