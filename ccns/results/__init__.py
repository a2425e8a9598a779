"""What a run leaves behind: tables, orbit files, a summary and, where the truth is known, a score."""
