"""The diagnosis of a black box, or of NARMAX terms."""
