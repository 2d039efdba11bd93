"""Images that go with each scan: its first-level variances, and any confound images."""
