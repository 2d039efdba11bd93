"""Files in and out. Volumes, curves and surfaces differ here and nowhere else."""
