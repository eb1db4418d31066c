"""The master equation as arrays, in the types that every stage shares."""
