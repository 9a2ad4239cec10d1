"""Station epochs to network epochs, and those to solutions. Internal."""
