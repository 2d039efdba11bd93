"""What was found, in sentences. The report opens with them, and the commands print them."""
