"""What is drawn and said of a results folder: its report, its findings, and single figures."""
