"""Formula text to design matrices and penalties. Nothing here runs a user's text as code."""
