"""What a connector and a gateway say to each other. None of it does I/O."""
