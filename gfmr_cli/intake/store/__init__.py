"""The store that `gfmr pack` writes: scans as Zarr arrays. See docs/reference/store.md."""
