"""What every package uses: errors, files, settings, metrics and progress."""
