"""The store that `gfmr pack` writes: a study's scans as Zarr arrays. See docs/store.md."""
