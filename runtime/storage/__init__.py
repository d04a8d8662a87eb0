"""The stored formats: `.rxnc`, checkpoints, CSV, Parquet, netCDF and VTK."""
