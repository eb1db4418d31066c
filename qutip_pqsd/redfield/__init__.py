"""The physics of baths: Redfield terms, the secular approximation, and memory."""
