"""The models. Each meets the runner and the results through `protocol`."""
