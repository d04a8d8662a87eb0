"""Turns a `Model` into a `Plan`, in which every number has an index and every reaction is one or more channels."""
