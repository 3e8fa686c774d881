"""What every layer uses, a topic to a file. Nothing here knows of transport."""
