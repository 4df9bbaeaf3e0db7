"""The trade-off explorer: curves computed here, and drawn by a script in the browser."""
