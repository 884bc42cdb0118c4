"""The equation, its Lamperti transform, its bridges and the simulator."""
