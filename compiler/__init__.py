"""From a `Model` to machine code: analysis, the IR builder, the driver and the methods."""
