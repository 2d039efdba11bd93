"""`gfmr pack`: from the images to a store, or to more scans in one."""
