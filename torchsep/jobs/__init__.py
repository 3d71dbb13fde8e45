"""Work on files: one recording of any length, or a resumable batch of them."""
