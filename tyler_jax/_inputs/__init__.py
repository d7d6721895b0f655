"""Convert the arguments that users pass to numeric arrays, and check them."""
