"""What the models of several dimensions share."""
