"""What a model says of its crystal, each number with its error. `methods.PROPERTIES` lists them."""
