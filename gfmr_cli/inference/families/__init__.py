"""Other families to correct over than the whole map: several terms, an ROI, or regions."""
