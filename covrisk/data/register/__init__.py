"""What a register holds besides plain losses: postings, caps, weights and late reports."""
