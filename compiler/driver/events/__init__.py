"""Events: their triggers, their queue, and cell division."""
