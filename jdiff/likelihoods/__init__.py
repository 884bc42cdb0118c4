"""The density of the next value given the last: one protocol, and the engines behind it."""
