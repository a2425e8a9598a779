"""The light signal: how an ID and a message become chips, and come back."""
