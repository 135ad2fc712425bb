"""What a run keeps: its folder, checkpoint, curves and summary. Private."""
