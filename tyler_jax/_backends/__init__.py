"""The array back ends."""
