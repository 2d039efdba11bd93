"""What a mixed model adds to a results folder and to its report."""
