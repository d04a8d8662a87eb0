"""What the commands do with the runs of an ensemble as they finish: files, checkpoints, pictures and reports."""
