"""What surrounds the driver's loop: its endings, interrupts and progress."""
